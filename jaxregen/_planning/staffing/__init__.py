"""`staff`: the fewest servers in each period."""
