"""How far a posterior under an approximate likelihood is from the exact one, and its correction."""
