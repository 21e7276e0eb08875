"""Marginals, basics, mixing densities, the LCM and model files."""
