"""Compiling, caching and scheduling programs, and the tricks that make them fast on a CPU."""
