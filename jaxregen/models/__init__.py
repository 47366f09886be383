"""Ready-made models. Each is an ordinary `Model`, and runs as a user's own does."""

from jaxregen.models._queue import Queue

__all__ = ["Queue"]
