"""Every gradient method by its name. "auto" takes the first that is valid, in this order."""

from jaxregen._derive.plan import Plan
from jaxregen._methods.base import Method
from jaxregen._methods.differences import Differences
from jaxregen._methods.ipa import OffsetPathwise, Pathwise
from jaxregen._methods.phantoms import Phantoms
from jaxregen._methods.score import Score, WholeCycleScore
from jaxregen._methods.smoothed_ipa import SmoothedPathwise

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Pathwise(),
        OffsetPathwise(),
        Score(),
        WholeCycleScore(),
        SmoothedPathwise(),
        Phantoms(),
        Differences(),
    )
}


def automatic_methods() -> list[Method]:
    return [method for method in METHODS.values() if method.automatic]


def methods_in(plan: Plan) -> list[Method]:
    used = set(plan.table.values())
    return [method for name, method in METHODS.items() if name in used]
