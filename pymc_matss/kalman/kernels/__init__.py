"""The compiled stages: rows, columns, state equation, filter, smoother, gradient, likelihood."""
