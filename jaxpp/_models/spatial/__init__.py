"""Processes that are at home in space, and run on an interval too."""
