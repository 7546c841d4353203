"""Leave-out conditionals and their densities."""
