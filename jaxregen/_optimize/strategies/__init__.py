"""The searches that `minimize` chooses from, one to a file."""
