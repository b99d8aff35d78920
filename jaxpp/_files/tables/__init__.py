"""Read events and points from delimited text, as people save it."""
