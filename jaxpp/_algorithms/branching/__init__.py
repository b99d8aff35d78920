"""Cluster sampling: immigrants, their descendants, and who descends from whom."""
