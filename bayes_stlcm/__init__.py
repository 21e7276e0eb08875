"""Space-time cokriging with a linear model of coregionalization."""
