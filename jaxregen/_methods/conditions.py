"""What the traced step says about the conditions that IPA and the score need."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxregen._ir.analyses.continuity import flow_of, union
from jaxregen._ir.layout import Layout
from jaxregen._ir.program import Program
from jaxregen._ir.selection import named
from jaxregen._methods.base import bits


@functools.lru_cache(maxsize=1024)
def jumping(program: Program, measure: str) -> int:
    """The parameters, as bits, in which `measure` may jump, so that IPA may be biased."""
    jumps = _jumps(program, measure, scored=False)
    if jumps and (declared := commuting(program.layout, program.commuting[measure])):
        return jumps & ~declared | _jumps(program, measure, scored=False, commutes=True)
    return jumps


def unscored(program: Program, measure: str) -> int:
    """The parameters, as bits, that have no unbiased score for `measure`."""
    return _jumps(program, measure, scored=True) | flow_of(program, True).no_score


def rests_on_commuting(program: Program, measure: str) -> int:
    """The parameters, as bits, for which IPA is unbiased only on the word of `commutes_for`."""
    return _jumps(program, measure, scored=False) & ~jumping(program, measure)


def commuting(layout: Layout, claim: bool | Sequence[str]) -> int:
    """The parameters, as bits, that an answer of `Model.commutes_for` covers."""
    if isinstance(claim, bool | np.bool_):
        return -int(claim)
    names = [claim] if isinstance(claim, str) else claim
    return bits(index for name in names for index in named(layout, name, required=False))


def hidden_kinks(program: Program, parameters: int) -> str:
    return (
        f"{', '.join(program.layout.names(parameters))} may meet a tie in a sort, a running "
        "maximum or a loop of JAX, where the one-sided rule does not apply. Write that part "
        "with jaxregen.maximum and minimum in the body of the step."
    )


def _jumps(program: Program, measure: str, scored: bool, commutes: bool = False) -> int:
    # The cache of `flow_of` would store an explicit False apart from the default.
    flow = flow_of(program, scored, True) if commutes else flow_of(program, scored)
    return union(flow.channels[channel] for channel in program.measures[measure]).jump
