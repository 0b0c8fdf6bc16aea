"""The reproduction numbers of a report: their values, formulas, guards and sensitivities."""
