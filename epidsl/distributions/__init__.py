"""Private. The probability distributions of the language. `table` has one record for each."""
