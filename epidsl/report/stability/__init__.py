"""The stability report: one neutral document, and the forms that it is written in."""
