"""Sample variograms and the deterministic fitting procedures."""
