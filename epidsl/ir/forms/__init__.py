"""The operations on numbers, arrays, intervals and sympy expressions. Kernels compile the first and the third."""
