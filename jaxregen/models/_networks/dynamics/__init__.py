"""What one event does to the customers of a network."""
