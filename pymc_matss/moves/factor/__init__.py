"""The moves of the dynamic factor model, on its parameters as plain arrays."""
