"""The renewal clock, and the forward filter of the renewal Hawkes process."""
