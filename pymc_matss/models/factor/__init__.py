"""The paper's dynamic factor model."""
