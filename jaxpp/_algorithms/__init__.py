"""Samplers, filters, objectives and p.g.fl. solvers. None of them knows a model class."""
