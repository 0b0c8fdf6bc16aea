"""The eigenvalues or characteristic roots at an equilibrium, as numbers."""
