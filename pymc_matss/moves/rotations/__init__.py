"""Holding the factors' rotation fixed while NUTS runs.

The likelihood is the same for Lambda R, R' Phi R and R' Omega R, with any orthogonal R. Those
ridges are circles, and no one mass matrix suits all their points. So NUTS runs on a *section*,
which crosses each ridge once, and a new R is drawn afterwards. Metropolis's rule allows for any
part of the model that the rotation does change.
"""
