"""All that reaches into numba's private parts, which halves the first compilation.

`cfenv.kernels.jit` imports this package only on the releases of numba that it was tested with.
"""
