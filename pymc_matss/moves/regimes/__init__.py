"""Drawing a path of regimes."""
