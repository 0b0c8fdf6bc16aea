"""Private. Places in a text, messages about them, and the exceptions that carry those."""
