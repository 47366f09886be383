"""Finds the parameters at which a cost is least."""
