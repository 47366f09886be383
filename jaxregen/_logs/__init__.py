"""Reads a log of arrivals, or a report by interval."""
