"""What a fit says: loadings, states, impulse responses and variance shares."""
