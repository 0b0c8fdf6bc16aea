"""The compiled solvers of renewal equations, and their integrals over the past."""
