"""The sets of requests that may come to wait for one another for ever."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxregen.processes._code import UNLIMITED, Code, Request
from jaxregen.processes._compiler.requests import in_words


def possible_deadlocks(code: Code) -> tuple[tuple[tuple[int, ...], str], ...]:
    """The cycles of the wait-for graph, each with what to say if it closes. One request waits for
    another if it needs a resource that those who wait at the other hold."""
    waiting = [r for r in code.requests if r.holds and not (r.patience or r.cancellable)]
    if not waiting:
        return ()
    edges = np.array([[_waits_for(one, other) for other in waiting] for one in waiting])
    count, labels = connected_components(edges, connection="strong")
    found = []
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        if edges[np.ix_(members, members)].any():
            own = [waiting[k] for k in members]
            found.append((tuple(request.index for request in own), _message(own)))
    return tuple(found)


def _waits_for(one: Request, other: Request) -> bool:
    return any(pool in other.holds and pool.most < UNLIMITED for pool in one.pools)


def _message(requests: list[Request]) -> str:
    def wait(request: Request) -> str:
        needs = [option.amounts for option in request.options]
        return (
            f"customers of {request.flow.name!r} hold {in_words([dict(request.holds)])!r} and wait "
            f"for {in_words(needs)!r} at the step {request.step.name!r}"
        )

    return (
        f"there is a deadlock: {'; '.join(map(wait, requests))}. Take the resources in one order "
        "everywhere, or all at once, or give one of these waits a patience"
    )
