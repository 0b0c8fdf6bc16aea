"""Private. R0, equilibria, their stability, and scans."""
