"""The likelihood, the sampler and the objective of a Hawkes process with a link."""
