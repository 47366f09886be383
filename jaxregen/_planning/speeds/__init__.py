"""`tune`: the long-run wait, and the service speed to aim for."""
