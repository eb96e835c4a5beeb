"""Tests, intervals, predictions and residuals of a fitted model."""
