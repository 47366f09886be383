"""From a log to a stochastic model of its arrivals and service times."""
