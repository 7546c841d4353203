"""The sampler of any model that holds a `MatrixStateSpace`: its moves, and the search for modes."""
