"""From a call's arguments to a run and its result."""
