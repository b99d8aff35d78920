"""Compiling, caching and scheduling programs. Nothing here knows any mathematics."""
