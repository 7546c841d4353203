"""Moves of W, U and Psi, which need only the `ColumnStatistics`."""
