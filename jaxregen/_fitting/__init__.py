"""Fits laws to data, and carries their uncertainty into an estimate."""
