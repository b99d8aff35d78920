"""Numerical building blocks. Nothing here knows what a point process is."""
