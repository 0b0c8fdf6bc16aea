"""Private. Tree to a checked model of sympy expressions, and that to a network of single members."""
