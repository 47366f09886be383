"""What a model is, and its source of randomness."""
