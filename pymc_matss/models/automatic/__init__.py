"""Choosing the options of `dynamic_factor_model` from a panel alone, by least squares."""
