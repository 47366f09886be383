"""What an estimator returns, and how it prints."""
