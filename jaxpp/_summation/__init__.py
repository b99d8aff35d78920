"""Sums of a kernel over earlier events. Each kernel supplies one of these algorithms."""
