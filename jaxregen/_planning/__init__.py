"""From a log to the servers or the speed that a queue needs."""
