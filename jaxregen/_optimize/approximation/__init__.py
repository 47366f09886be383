"""The parts of projected stochastic approximation, which the gradient searches share."""
