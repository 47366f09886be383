"""Ready-made models. Each is an ordinary `Model`, and runs as a user's own does."""

from jaxregen.models import toolkit
from jaxregen.models._chains import BirthDeath, MarkovChain
from jaxregen.models._events.calendar import Calendar
from jaxregen.models._events.clocks import Clock
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.law_table import LawTable
from jaxregen.models._events.lines import Lines
from jaxregen.models._events.model import EventModel
from jaxregen.models._inventory import Inventory
from jaxregen.models._networks.model import Network
from jaxregen.models._networks.policies import Greedy, LinearPolicy, NeuralPolicy
from jaxregen.models._networks.routing import Fork, ShortestQueue
from jaxregen.models._networks.schedule import Schedule
from jaxregen.models._queue import Queue
from jaxregen.models._reliability.model import Reliability
from jaxregen.models._split import Split
from jaxregen.models._tandem import Tandem

__all__ = [
    "BirthDeath",
    "Calendar",
    "Clock",
    "EventModel",
    "Fired",
    "Fork",
    "Greedy",
    "Inventory",
    "LawTable",
    "LinearPolicy",
    "Lines",
    "MarkovChain",
    "Network",
    "NeuralPolicy",
    "Queue",
    "Reliability",
    "Schedule",
    "ShortestQueue",
    "Split",
    "Tandem",
    "toolkit",
]
