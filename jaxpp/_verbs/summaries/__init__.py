"""Estimates from one pattern that need no model, and tests built on them."""
