"""What the customers who are there at the start add to the means per visit of a finite run."""

import jax.numpy as jnp
import numpy as np

from jaxregen.models._networks.customers import initial
from jaxregen.models._networks.measures import groups, part_of
from jaxregen.models._networks.tables import Tables
from jaxregen.models.toolkit import Array, is_traced


def initial_counts(tables: Tables) -> dict[str, Array]:
    """By measure, the visits, waits or jobs that no event counts.

    Those who start at one of `Tables.sharing` are placed by events, which count their visits. The
    others have been admitted, and those of them in service have had a wait of 0.
    """
    top, found = tables.top, dict[str, Array]()
    if not top.population:
        return found
    start = initial(tables, top.population)
    home = (
        top.actual_population
        if tables.recurrence.home == top.population
        else tables.recurrence.home
    )
    for suffix, kind in groups(tables):
        admitted, waited = (part_of(tables, n, kind) for n in (start.present, start.serving))
        own = dict.fromkeys(("wait", "sojourn", "abandonment"), admitted) | {"late": waited}
        if top.timetable is not None:
            first = np.eye(len(top.timetable.lengths), 1, dtype=int) * waited
            own |= {f"{name}_by_part": first for name in ("wait", "abandonment", "late")}
        kinds = [k for k in tables.entering if kind in (None, k)]
        if start.jobs is None:
            own["total_sojourn"] = (jnp if is_traced(start) else np).asarray(
                start.total - sum(home.values())
            )
        else:
            own["total_sojourn"] = start.jobs[kinds].sum()
        found |= {
            name + suffix: count for name, count in own.items() if is_traced(count) or np.any(count)
        }
    return found
