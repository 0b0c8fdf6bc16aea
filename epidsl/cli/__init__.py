"""Private. The command line, with one short module for each command."""
