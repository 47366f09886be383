"""Finds the measures that may rise in a ramp too steep for any sample to land on.

clip((x - 1) * 1e9, 0, 1) is continuous, but to a run it is a jump, which a tangent misses. How
steep it is depends on the numbers. Its form does not: it takes an operation that bends, and one
that magnifies. Sums and maxima of draws, as in Lindley's recursion, have no ramp; nor have sums and
products.
"""

import functools

from jaxregen._ir.analyses.continuity import flow_of, union
from jaxregen._ir.program import Program


@functools.lru_cache(maxsize=1024)
def ramps(program: Program, measure: str, scored: bool, densities: bool = False) -> int:
    """The parameters, as bits, whose tangents may meet a ramp on their way to `measure`.

    With `densities`, the way may lead through the law of a draw although its outcome is `scored`.
    """
    graph, flow = program.step, flow_of(program, scored)
    outcomes = graph.outcomes()
    # The samplers of the built-in laws have no ramps.
    sources = outcomes if program.centred_score else [*outcomes, *graph.uniforms]
    random = graph.downstream((graph.inputs[1], sources))
    channels = [program.channels[channel] for channel in program.measures[measure]]
    held = set(outcomes if scored and not densities else ())
    bent = magnified = 0
    for op in graph.needed(channels, held, graph.feedback):
        traits = op.traits
        # A function's own rule need not be its derivative.
        if traits.linear or (random.isdisjoint(op.inputs) and not traits.own_rule):
            continue
        moved = union(flow.nodes[node] for node in op.outputs).smooth
        if not traits.product and (op.name != "div" or op.inputs[1] in random):
            bent |= moved
        if not (traits.kink or traits.jax_kink):
            magnified |= moved
    # A parameter with no score has no tangent under that rule.
    jumps = union(flow.channels[channel] for channel in program.measures[measure]).jump
    return bent & magnified & ~(jumps | flow.no_score if scored else 0)
