"""The matrix Kalman filter and its relatives, in NumPy and Numba."""
