"""What follows from R0: invasion, the start of an outbreak, the bifurcation at R0 = 1, and the endemic polynomial."""
