"""Reads logs of real systems."""
