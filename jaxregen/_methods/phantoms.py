"""Phantoms, or weak derivatives: pairs of paths that differ in one draw or one event."""

import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._backends.group import WIDTH
from jaxregen._base.errors import JaxregenError, ModelError, UniformizationError
from jaxregen._base.types import Array, Known
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Pair, Plan
from jaxregen._ir.analyses.continuity import flow_of
from jaxregen._ir.analyses.phantoms import uniformized, without_phantoms
from jaxregen._ir.analyses.sites import Choice, Site, choices_of, sites_of
from jaxregen._ir.layout import Layout
from jaxregen._ir.program import Program
from jaxregen._methods.base import bits
from jaxregen._methods.conditions import unscored
from jaxregen._methods.coupling.method import CoupledMethod
from jaxregen._methods.coupling.model import Coupling, ForkMaker
from jaxregen._methods.coupling.paths import Fork, Origin, Path, entry, one_hot
from jaxregen._run.run import Effort, Run
from jaxregen._statistics.findings import Doubt, Fallback

_PILOT_STEPS = 2**16
# A uniformized run costs this many of the main one if its lanes run one at a time, and this many
# if all the lanes in a vector wait for the longest pair.
_COST_ALONE, _COST_IN_VECTORS = 6, 50


class Phantoms(CoupledMethod):
    """An event model is uniformized, so that the two paths of a pair can coalesce."""

    name, title = "phantom", "phantoms"
    scored = True
    condition = (
        "the parameter must make it jump only through built-in laws other than mixtures, with no "
        "kink in a chance; and an event model needs cycles, or clocks that may run out at any age"
    )

    def invalid_for(self, program: Program, measure: str) -> int:
        return without_phantoms(program, measure)

    def layout_for(self, layout: Layout) -> Layout:
        return uniformized(layout)

    def fork_makers(self, path: Path, coupling: Coupling) -> list[tuple[ForkMaker, int]]:
        graph, reach, makers = path.graph, flow_of(path.program, True).nodes, []
        for site in sites_of(path.program) or []:
            if reach[site.survival].smooth & coupling.mask:
                terms = 1 if graph.number(site.high) == np.inf else 2
                count = terms * graph.avals[site.outcome].size
                makers.append((functools.partial(_at_density, site=site), count))
        for choice in choices_of(path.program):
            if reach[choice.odds].smooth & coupling.mask:
                count = graph.avals[choice.odds].size
                makers.append((functools.partial(_at_choice, choice=choice), count))
        return makers

    def cost(self, plan: Plan) -> float:
        if not _is_uniformized(plan):
            return super().cost(plan)
        return self.run_count(plan) * (_COST_ALONE if plan.program.indexed else _COST_IN_VECTORS)

    def pilot(self, run: Run, effort: Effort) -> Iterator[Doubt]:
        """Pairs that run to the end of a cycle are never cut short."""
        if not (run.plan.cycles.lag_window or _is_uniformized(run.plan)):
            return
        key = jax.random.fold_in(run.key, 2**29 - 2)
        short = Effort(WIDTH, steps=_PILOT_STEPS, patience=effort.patience)
        for coupling in self.couplings(run.plan):
            try:
                tally = Run(coupling.plan(), run.values, key).advance(short)
            except UniformizationError as error:
                yield Doubt("unmet", str(error), "", fallback=_given_up(run.plan, _pairs(coupling)))
            except JaxregenError:  # The run itself reports any other fault.
                continue
            else:
                yield from (d for d in self.check_coupling(run.plan, coupling, tally) if d.fallback)

    def check_coupling(self, plan: Plan, coupling: Coupling, tally: Tally) -> Iterator[Doubt]:
        for doubt in super().check_coupling(plan, coupling, tally):
            unmet = doubt.kind == "unmet"
            yield doubt._replace(fallback=_given_up(plan, _pairs(coupling))) if unmet else doubt
        if unseen := coupling.layout.names(bits(_without_effect(plan, coupling, tally))):
            yield Doubt(
                "unobserved",
                f"No copy of the path showed an effect of {', '.join(unseen)} on "
                f"{', '.join(coupling.measures)}. Either there is none, or it is too rare for this "
                "run to see, and then the derivative of 0 means nothing.",
                "Run longer, or leave it out with wrt=.",
            )

    def after_error(self, plan: Plan, error: ModelError) -> Fallback | None:
        return _given_up(plan, self.pairs(plan)) if isinstance(error, UniformizationError) else None

    def without_pilot(self, plan: Plan) -> Fallback | None:
        """The phantoms of clocks fail too often to be taken on trust."""
        pairs = self.pairs(plan) if _is_uniformized(plan) else []
        return Fallback(tuple((pair, "fd") for pair in pairs))


def _is_uniformized(plan: Plan) -> bool:
    return uniformized(plan.program.layout).uniformized


def _pairs(coupling: Coupling) -> list[Pair]:
    return [(measure, p) for measure in coupling.measures for p in coupling.parameters]


def _given_up(plan: Plan, pairs: Sequence[Pair]) -> Fallback:
    program = plan.program
    methods = {(m, p): "fd" if unscored(program, m) >> p & 1 else "lr" for m, p in pairs}
    measures = ", ".join(sorted({measure for measure, _ in pairs}))
    names = ", ".join(program.layout.names(bits(parameter for _, parameter in pairs)))
    others = sorted({"differences" if name == "fd" else "the score" for name in methods.values()})
    note = (
        f"Phantoms were given up for {measures} in {names}, and {' and '.join(others)} used: the "
        "copies of the path did not meet, or the rates of its clocks differ too much to run them "
        "in step. Name that method to accept it."
    )
    return Fallback(tuple(methods.items()), overrides_caller=True, note=note)


def _without_effect(plan: Plan, coupling: Coupling, tally: Tally) -> list[int]:
    channels, measures = coupling.plan().program.measures, coupling.measures
    sums = [tally.channels[channels[name + mark][0]] for name in measures for mark in "'/"]
    return [
        parameter
        for parameter, span in coupling.layout.spans(coupling.parameters).items()
        if any(plan.jumps(name, parameter) for name in measures)
        if not any(slopes[:, span].any() for slopes in sums)
    ]


def _at_choice(path: Path, origin: Origin, choice: Choice, index: Array, wanted: Array) -> Fork:
    """One term of the derivative at a discrete draw."""
    graph, drawn = path.graph, path.graph.evaluate(choice.outcome, origin.known)
    shape = graph.avals[choice.odds].shape
    mask, own = one_hot(index // shape[-1], shape[:-1]), one_hot(index, shape)
    used, *pair = graph.evaluate([choice.used, choice.firsts, choice.seconds], origin.known)
    first, second = (entry(outcomes, own) for outcomes in pair)
    wanted &= (entry(used, mask) > 0) & (first != second)
    odds = path.tangents(origin.known, origin.seeds, [choice.odds], True, origin.size)[choice.odds]
    steps = [
        path.known(origin.state, origin.uniforms)
        | {choice.outcome: jnp.where(mask, outcome.astype(drawn.dtype), drawn)}
        for outcome in (first, second)
    ]
    copies = path.stepped([path.copy(origin.state, wanted)] * 2, steps, 0.0)
    return Fork(jnp.where(wanted, entry(odds, own), 0.0), copies)


def _at_density(path: Path, origin: Origin, site: Site, index: Array, wanted: Array) -> Fork:
    """d E v(X) = E[score(X) (v(X) - v(nearer end))] + dP(X > middle) (v(high) - v(low)).

    The derivative of a law has a total mass of 0, so the masses at the ends need no terms of their
    own. A score that is infinite at an end meets a difference that vanishes there.
    """
    graph, size = path.graph, path.graph.avals[site.outcome].size
    mask, drawn = one_hot(index % size, graph.avals[site.outcome].shape), origin.known[site.outcome]
    nodes = [site.outcome, site.low, site.high, site.used]
    x, low, high, used = (entry(part, mask) for part in graph.evaluate(nodes, origin.known))
    inside = float(jnp.finfo(x.dtype).eps) ** 0.6
    top = jnp.where(high < np.inf, high + inside * (x - high), 0.0)
    bottom = jnp.where(low > -np.inf, low + inside * (x - low), top)
    bounded, of_ends = (low > -np.inf) & (high < np.inf), index >= size
    middle = jnp.where(bounded, (low + high) / 2, x)

    def step(sample: Array) -> Known:
        known = path.known(origin.state, origin.uniforms)
        return known | {site.outcome: jnp.where(mask, sample, drawn)}

    assert site.log_density is not None
    targets, there = [site.log_density, site.survival], step(jnp.where(of_ends, middle, x))
    found = path.tangents(there, origin.seeds, targets, True, origin.size)
    score, mass = (entry(found[node], mask) for node in targets)
    wanted &= (used > 0) & (~of_ends | bounded)
    weight = jnp.where(wanted, jnp.where(of_ends, mass, score), 0.0)
    samples = jnp.where(of_ends, top, x), jnp.where(~of_ends & (x > middle), top, bottom)
    copies = [path.copy(origin.state, wanted)] * 2
    return Fork(weight, path.stepped(copies, list(map(step, samples)), 0.0))
