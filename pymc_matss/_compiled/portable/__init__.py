"""The back end in plain `numba.njit`, which also runs as ordinary Python."""
