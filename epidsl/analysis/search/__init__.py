"""The numerical search for equilibria."""
