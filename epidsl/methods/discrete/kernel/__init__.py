"""The kernel for discrete time. With `fractional` tables it computes the difference equations."""
