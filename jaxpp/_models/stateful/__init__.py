"""Models whose past is summed up in a state that changes at each event."""
