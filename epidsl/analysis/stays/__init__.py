"""The distributions of stays, as weights on ages, with their Laplace transforms."""
