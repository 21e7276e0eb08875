"""The search for the posterior's mode, and for the model's structure."""
