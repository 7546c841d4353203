"""Bayesian state space models for matrix-valued time series, native to PyMC."""
