"""The models, a file or folder to a family."""
