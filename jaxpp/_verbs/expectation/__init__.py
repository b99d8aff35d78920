"""Monte Carlo means whose gradients are unbiased."""
