"""From a log to the speed that a queue needs."""
