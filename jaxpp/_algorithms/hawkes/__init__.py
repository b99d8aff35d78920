"""The Hawkes likelihood and its derivatives, the tuned sampler, and stationary moments."""
