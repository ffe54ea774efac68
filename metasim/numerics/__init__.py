"""Arrays in, arrays out. This is the only package that uses numba."""
