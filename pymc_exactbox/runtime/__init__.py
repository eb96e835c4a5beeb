"""Compiling, threads, limits and progress: what every other part runs on."""
