"""Parses the cells of a column: numbers, durations, dates and times."""
