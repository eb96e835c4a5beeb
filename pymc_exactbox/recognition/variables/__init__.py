"""What each kind of random variable contributes to a mixed model."""
