"""Private. From a model to an answer: sweeps over params, and fits to data."""
