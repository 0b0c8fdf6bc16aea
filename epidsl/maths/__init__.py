"""Private. The language's arithmetic on numbers, arrays and intervals. Plain Python, which kernels also compile."""
