"""The compiled solvers of y' = f(t, y), with their switches, events and checks."""
