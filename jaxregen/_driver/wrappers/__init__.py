"""Models that run another and change one thing about it."""
