"""Where operators run: the choice of a backend, conversion of arrays and dispatch to kernels."""
