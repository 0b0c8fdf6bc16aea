"""The box-and-arrow figure of a model."""
