"""Random numbers, and samplers of the distributions, for kernels."""
