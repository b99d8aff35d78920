"""Files on disk: catalogues as people save them, and saved models, data and results."""
