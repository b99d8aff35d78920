"""Processes that are mainly used in space, though they run on an interval too."""
