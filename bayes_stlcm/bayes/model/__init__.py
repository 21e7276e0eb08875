"""The ST-LCM as a PyMC model: its structure, and the likelihood that is observed."""
