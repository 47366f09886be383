"""Ready-made models. Each is an ordinary `Model`, and runs as a user's own does."""

from jaxregen.models._chains import BirthDeath, MarkovChain
from jaxregen.models._events.clocks import Clock
from jaxregen.models._events.model import EventModel
from jaxregen.models._inventory import Inventory
from jaxregen.models._networks.model import Network
from jaxregen.models._networks.routing import ShortestQueue
from jaxregen.models._queue import Queue
from jaxregen.models._reliability import Reliability
from jaxregen.models._split import Split
from jaxregen.models._tandem import Tandem

__all__ = [
    "BirthDeath",
    "Clock",
    "EventModel",
    "Inventory",
    "MarkovChain",
    "Network",
    "Queue",
    "Reliability",
    "ShortestQueue",
    "Split",
    "Tandem",
]
