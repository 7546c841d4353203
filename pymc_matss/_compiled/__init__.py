"""How kernels are compiled, and the small linear algebra that they are written in."""
