"""Observations, readers, coordinates, transforms and the mean."""
