"""From the pieces of a system to a list of instructions."""
