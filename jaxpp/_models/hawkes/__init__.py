"""The Hawkes process and its algorithms."""
