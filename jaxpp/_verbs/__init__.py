"""What users do with models. A verb never asks which model it has."""
