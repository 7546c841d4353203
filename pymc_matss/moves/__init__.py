"""MCMC transitions, as pure functions of arrays and a Generator."""
