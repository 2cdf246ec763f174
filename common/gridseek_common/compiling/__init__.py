"""From kernels to machine code, through numba and its cache."""
