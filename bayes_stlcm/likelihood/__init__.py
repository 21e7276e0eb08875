"""Gaussian likelihood engines: dense, spectral and Vecchia."""
