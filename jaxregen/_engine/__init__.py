"""Runs any model over many lanes, with its tangents. It knows no particular model."""
