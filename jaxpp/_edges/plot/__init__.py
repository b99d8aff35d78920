"""Pictures of data, models and results."""
