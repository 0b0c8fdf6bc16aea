"""Private. Likelihoods of data, and estimates of parameters."""
