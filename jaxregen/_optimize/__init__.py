"""Tunes parameters by stochastic approximation."""
