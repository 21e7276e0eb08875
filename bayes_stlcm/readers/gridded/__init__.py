"""Grids of targets, tables of targets, and the rasters that give them covariates."""
