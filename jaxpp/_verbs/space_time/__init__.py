"""What is done only with events that have places: backgrounds, residuals and maps."""
