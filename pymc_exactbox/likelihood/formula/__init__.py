"""From an lme4 formula and a DataFrame to arrays."""
