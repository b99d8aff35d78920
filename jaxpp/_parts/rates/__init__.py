"""Rates that vary in time, one kind to a file."""
