"""The column of times in a data file: numbers, dates, weeks and months."""
