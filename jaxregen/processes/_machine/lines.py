"""The line of each request, and the counts of those who wait."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxregen.models.toolkit import Array, Index, get
from jaxregen.processes._code import Request
from jaxregen.processes._machine.memory import look_up
from jaxregen.processes._machine.state import Machine, Status


def of_request(m: Machine, request: Index, field: Callable[[Request], int]) -> Array:
    return look_up({each.index: field(each) for each in m.code.requests}, request)


def _count(m: Machine, request: Index, change: int) -> None:
    m.in_step[of_request(m, request, lambda each: each.step.index)] += change
    m.in_line[request] += change
    pools = {each.index: [pool.index for pool in each.pools] for each in m.code.requests}
    for place in range(max(map(len, pools.values()))):
        own = {k: row[place] if place < len(row) else len(m.code.pools) for k, row in pools.items()}
        m.queue[look_up(own, request)] += change


def join_line(
    m: Machine, token: Index, request: Index, among: list[Request], in_old_place: bool = False
) -> None:
    """A line is in the order of priority, and then of the requests."""
    lines, behind = m.lines, m.lines.head(request)
    if in_old_place or not all(isinstance(each.priority, int) for each in among):
        rank, ticket = m.rank[token], m.ticket[token]

        def goes_after(other: Array) -> Array:
            later = (m.rank[other] == rank) & (m.ticket[other] - ticket > 0)
            return (m.rank[other] > rank) | later

        # A newcomer belongs near the back, and one who was interrupted near the front.
        links = lines.behind if in_old_place else lines.ahead
        found = lax.while_loop(
            lambda other: (other < m.nobody) & (goes_after(other) != in_old_place),
            lambda other: get(links, other),
            jnp.asarray(get(links, behind)),
        )
        behind = found if in_old_place else get(lines.behind, found)
    m.lines = lines.cut_in(behind, token)
    m.status[token] = Status.IN_LINE.value
    _count(m, request, 1)


def leave_line(m: Machine, token: Index, request: Index) -> None:
    m.lines = m.lines.leave(token)
    _count(m, request, -1)


def end_wait(
    m: Machine, how: str, token: Index, request: Index, option: Index | None = None
) -> None:
    part = m.asked_part[token] if m.has("part") else None
    m.emit(how, request, token, time=m.now - m.asked[token], part=part, other=option)
    m.store("ended a wait", True)
