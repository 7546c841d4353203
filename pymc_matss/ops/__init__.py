"""The log-likelihood as a PyTensor Op."""
