"""Processes whose events have a time and a place."""
