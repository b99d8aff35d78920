"""Exact expectations, all from the one thing that a model supplies: its p.g.fl."""
