"""The gradient methods, a file for each. `registry` lists them, and `planning` chooses."""
