"""Ready models, and the functions that write their keywords."""
