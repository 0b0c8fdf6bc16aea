"""The likelihood of the stochastic model, by particle filters, and its maximum, by iterated filtering."""
