"""Which whole numbers of a network its step can take as data."""

import math

from jaxregen.models._networks.tables import Tables
from jaxregen.models.toolkit import bounds_of

# The most starting states that are kept in a table.
_MOST_STARTS = 1024


def names_of_data(tables: Tables) -> tuple[str, ...]:
    """A population can be data if it stays as it is, in one class, with room for all of it."""
    top = tables.top
    if not top.population:
        return ("room",) if tables.policy is not None else ("servers", "room")
    closed = not top.sources and tables.recurrence.home == top.population
    plain = len(top.classes) == 1 and not (tables.tracked or top.shifts or tables.has_pending)
    if not (closed and plain) or any(room is not None for room in top.fields["room"]):
        return ()
    servers = (top.fields["servers"][node.station] or 1 for node in top.population)
    bounds = map(bounds_of, (*top.actual_population.values(), *servers))
    starts = math.prod(most - least + 1 for least, most in bounds)
    return ("servers", "population") if starts <= _MOST_STARTS else ()
