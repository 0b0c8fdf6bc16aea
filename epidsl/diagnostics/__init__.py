"""Private. Spans of text, coded messages about them, and the exceptions that carry the messages."""
