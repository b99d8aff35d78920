"""What builds on the verbs: plots, NumPyro, and systems that point processes drive."""
