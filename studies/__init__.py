"""Long runs whose results the docs report."""
