"""Text, HTML and plots of a fitted model."""
