"""Private. A model's metrics over a grid or a sample of parameters."""
