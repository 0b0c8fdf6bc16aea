"""Private. What kernels are made of: loops, random numbers, queues and trees. Knows nothing of models."""
