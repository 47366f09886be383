"""All that the rest of the package asks of a back end."""

from typing import Any

import jax

from jaxregen._backends.group import Compiled, Quota
from jaxregen._backends.xla import compiled as xla
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan
from jaxregen._trace.layout import Values


def compiled(plan: Plan, size: int, devices: tuple[Any, ...]) -> Compiled:
    """For the host: the functions that take `size` groups, which `devices` share equally."""
    return xla.compiled(plan, size, devices)


def run_whole(plan: Plan, values: Values, seeds: jax.Array, quotas: Quota) -> tuple[Tally, Any]:
    """For a caller's trace: the tallies of groups that have met their quotas, and a status."""
    return xla.traceable(plan)(values, seeds, quotas)
