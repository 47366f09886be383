"""Where IPA is unbiased for a system: Glasserman's (1991) commuting condition.

Two events that swap places must lead to the same state. That holds if the numbers at each step are
all that matters, and no two steps compete for a resource: the system is then a Petri net whose only
conflicts are decided by chance. IPA is allowed only for what is listed here, so a new piece or
option gets the score until someone shows that it is safe.
"""

import dataclasses

from jaxregen.laws import Law
from jaxregen.processes._code import Code, Op, Pool, Request

#: Levels, and their ratios to counts whose shares among the events chance alone decides.
SAFE_MEASURES = ("busy", "number", "queue", "sojourn", "throughput", "utilization", "wait")
_SAFE_OPS = {Op.IDLE, Op.REQUEST, Op.WORK, Op.DROP, Op.BRANCH, Op.EXIT}
#: The fields of a request that may have any value, and the values that each other one may have.
_FREE = ("index", "flow", "step", "otherwise", "holds", "options", "priority")
_PLAIN = {"preempts": False, "room": None, "patience": None, "cancellable": False}


def events_commute(code: Code) -> bool:
    """With a second flow, a change in the rate of one would move the two apart without end."""
    return (
        len(code.flows) == 1
        and code.ops <= _SAFE_OPS
        and not code.functions
        and all(isinstance(each.operand, Law) for each in code.of(Op.BRANCH))
        and all(map(_is_plain, code.requests))
        and all(_has_one_use(code, pool) for pool in code.pools)
    )


def _is_plain(request: Request) -> bool:
    others = (field.name for field in dataclasses.fields(request) if field.name not in _FREE)
    plain = all(getattr(request, name) is _PLAIN.get(name, ...) for name in others)
    return plain and len(request.options) == 1 and isinstance(request.priority, int)


def _has_one_use(code: Code, pool: Pool) -> bool:
    return len(code.users(pool)) <= 1 and len(pool.levels) == 1 and not pool.has_units
