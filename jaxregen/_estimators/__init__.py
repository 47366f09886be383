"""Turns the sums of the engine into estimates with intervals."""
