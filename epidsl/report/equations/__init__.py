"""A model's equations and Jacobian, written out for people."""
