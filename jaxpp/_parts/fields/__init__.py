"""Random rates: their parameters, their samplers and their transforms."""
