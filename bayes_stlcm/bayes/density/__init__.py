"""A PyMC model as a fast function of one unconstrained vector."""
