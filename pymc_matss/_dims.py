"""The names of a panel's dims, in the order of its axes."""

PANEL_DIMS = ("time", "variable", "unit")
