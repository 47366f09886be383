"""The graph of a step, and what can be read from it."""
