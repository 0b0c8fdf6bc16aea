"""The equilibria of a report: their formulas, and the conditions of their feasibility and stability."""
