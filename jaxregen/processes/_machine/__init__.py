"""What one event does: an interpreter of the instructions, traced by JAX."""
