"""Private. The model as ordinary sympy expressions: equations, Jacobians, and transforms of stays."""
