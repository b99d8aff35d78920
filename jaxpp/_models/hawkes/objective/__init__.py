"""The Hawkes log-likelihood to second order, with its derivatives carried by hand."""
