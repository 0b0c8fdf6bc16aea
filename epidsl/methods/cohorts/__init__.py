"""What the methods that move individuals in bulk share: tables of stays, and the worker."""
