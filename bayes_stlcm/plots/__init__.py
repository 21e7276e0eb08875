"""Maps, variogram plots and the comparison page."""
