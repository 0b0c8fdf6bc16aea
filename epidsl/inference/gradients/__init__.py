"""The log density of an ODE model and its exact gradient, as machine code. `compiled` is the way in."""
