"""Hypothesis strategies that several test files share."""

from hypothesis import strategies as st

seeds = st.integers(0, 10**6)
units = st.integers(-8, 8).map(lambda power: 10.0**power)
