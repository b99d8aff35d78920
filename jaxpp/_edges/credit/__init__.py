"""Default and migration at the jumps of Cox processes."""
