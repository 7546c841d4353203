"""PyMC distributions: the model itself, and the priors that it needs."""
