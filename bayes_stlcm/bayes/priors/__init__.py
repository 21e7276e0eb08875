"""Default priors, a user's own, and how those are stored."""
