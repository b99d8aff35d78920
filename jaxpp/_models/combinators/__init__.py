"""Models made of models, each beside the matching operation on samples."""
