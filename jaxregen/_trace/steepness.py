"""Finds the measures that may rise in a ramp too steep for any sample to land on.

clip((x - 1) * 1e9, 0, 1) is continuous, but to a run it is a jump, which a tangent misses. How
steep it is depends on the numbers. Its form does not: it takes an operation that bends, and one
that magnifies. Sums and maxima of draws, as in Lindley's recursion, have no ramp; nor have sums and
products.
"""

import functools

from jaxregen._base.markers import OUTCOME
from jaxregen._trace.continuity import flow_of, union
from jaxregen._trace.graph import Graph, Op
from jaxregen._trace.program import Program
from jaxregen._trace.ties import KINKS, OTHER_KINKS

_PLAIN = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather jaxregen_outcome neg pad reduce_sum reshape rev scatter scatter-add
    scatter_add select_n slice split squeeze stack sub tile transpose unstack
    """.split()  # noqa: SIM905
)
_PRODUCTS = frozenset({"mul", "dot_general", "square"})


@functools.lru_cache(maxsize=1024)
def ramps(program: Program, measure: str, scored: bool, densities: bool = False) -> int:
    """The parameters, as bits, whose tangents may meet a ramp on their way to `measure`.

    With `densities`, the way may lead through the law of a draw although its outcome is `scored`.
    """
    graph, flow = program.step, flow_of(program, scored)
    outcomes = [op.outputs[0] for op in graph.ops if op.primitive is OUTCOME]
    # The samplers of the built-in laws have no ramps.
    sources = outcomes if program.centred_score else [*outcomes, *graph.uniforms]
    random = graph.downstream((graph.inputs[1], sources))
    channels = [program.channels[channel] for channel in program.measures[measure]]
    bent = magnified = 0
    for op in history(graph, channels, outcomes if scored and not densities else []):
        own_rule = op.name == "custom_jvp_call"  # It need not be the derivative of the function.
        if op.name in _PLAIN or (random.isdisjoint(op.inputs) and not own_rule):
            continue
        moved = union(flow.nodes[node] for node in op.outputs).smooth
        if op.name not in _PRODUCTS and (op.name != "div" or op.inputs[1] in random):
            bent |= moved
        if op.name not in KINKS | OTHER_KINKS:
            magnified |= moved
    # A parameter with no score has no tangent under that rule.
    jumps = union(flow.channels[channel] for channel in program.measures[measure]).jump
    return bent & magnified & ~(jumps | flow.no_score if scored else 0)


def history(graph: Graph, targets: list[int], known: list[int]) -> list[Op]:
    """The operations that `targets` follow from, in this step or through the state."""
    wanted = set(targets)
    while True:
        ops = graph.needed(list(wanted), known)
        used = wanted.union(*(op.inputs for op in ops))
        pairs = zip(graph.inputs[1], graph.outputs.state, strict=True)
        earlier = {after for before, after in pairs if before in used}
        if earlier <= wanted:
            return ops
        wanted |= earlier
