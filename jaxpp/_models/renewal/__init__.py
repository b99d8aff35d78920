"""Renewal processes, with and without offspring."""
