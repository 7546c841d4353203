"""The back end that leans on Numba's internals and emits LLVM code of its own."""
