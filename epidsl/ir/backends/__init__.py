"""Private. The ways to compute an operation. A back end has one function for each operation, under its name."""
