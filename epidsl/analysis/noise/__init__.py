"""What a report says of a model with noise."""
