"""Save and load models, data and results, and open what earlier releases stored."""
