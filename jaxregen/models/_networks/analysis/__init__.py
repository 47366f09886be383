"""What can be known of a network before it runs."""
