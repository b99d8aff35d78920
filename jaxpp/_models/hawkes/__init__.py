"""The Hawkes process and ETAS."""
