"""Laws of positive numbers, one to a file."""
