"""Checks that an estimate with no variance is of something that cannot vary."""

import functools
import operator
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxregen._ir.analyses.heavy_tails import in_order, random_nodes
from jaxregen._ir.host import EDGE, HostInterpreter, can_step, fresh_uniforms
from jaxregen._ir.layout import indexed
from jaxregen._ir.program import Program
from jaxregen._run.run import Run
from jaxregen._statistics.findings import Doubt, Sign
from jaxregen._statistics.ratios import Sample, excess, lane_excess

_LANES, _PLAIN_LANES, _STEPS = 192, 16, 96
# The last lanes are copied, after each step, from those that have gone furthest.
_CLIMBERS = 96
_ROUNDING = 1e-12
_REMEDY = "Run longer, or leave it out with measures=."


def constant_doubts(run: Run, sample: Sample) -> Iterator[Doubt]:
    program, still = sample.plan.program, {}
    # Weights are constant at the simulated point, and hide how often the rest varied.
    weighted = run.plan.cycles.weighted
    for name, estimate in sample.estimates.items():
        if not np.all(np.isfinite(estimate.value)):
            yield Doubt(
                "unobserved",
                f"The denominator of {name} was 0 in all or nearly all of the run, so its estimate "
                "or its interval is not a number.",
                _REMEDY,
                is_of_rarity=True,
            )
        elif np.all(known := program.constant[name]):
            continue
        elif not any(map(np.any, estimate)) and program.step.uniforms:
            yield _never_varied(name, 0)
        elif (mask := _is_constant(sample, name) & ~np.asarray(known)).any() and _is_random(
            program, name
        ):
            if weighted and name.startswith(" "):
                continue
            sure = np.all(np.abs(estimate.value[0] - 1) < _ROUNDING)
            if mask.all() and sure and not np.any(estimate.gradient):
                yield _never_varied(name, 1)
            elif not weighted:
                still[name] = mask
    for name, mask in _can_vary(run, sample, still).items():
        if mask.any():
            element = tuple(np.argwhere(mask)[0].tolist())
            others = f", as were {mask.sum() - 1} more of its elements" * int(mask.sum() > 1)
            yield Doubt(
                "unobserved",
                f"{indexed(name, element)} was {sample.estimates[name].value[0][element]:.6g} "
                f"throughout the run{others}. Other values can occur, but are too rare for this "
                "run to see, so its interval of width 0 and its gradient mean nothing.",
                _REMEDY,
                (name,),
                is_of_rarity=True,
            )


def constant_signs(sample: Sample) -> Iterator[Sign]:
    """What `constant_doubts` reads from the sums of variants."""
    for name, (value, gradient) in sample.estimates.items():
        yield ~np.isfinite(value).all(axis=0)
        yield (still := _is_constant(sample, name))
        if still.any():
            yield still & (value[0] == 0)
            yield still & (np.abs(value[0] - 1) < _ROUNDING)
            yield still & gradient.any(axis=(0, -1))


def is_unobserved(sample: Sample) -> Sign:
    """For each variant, whether an entry that may vary did not, or has no estimate."""
    flags = []
    for name, (value, _) in sample.estimates.items():
        still = (
            _is_constant(sample, name) & ~np.asarray(sample.plan.program.constant[name])[..., None]
        )
        flags.append((still | ~np.isfinite(value).all(axis=0)).reshape(-1, np.shape(value)[-1]))
    return np.concatenate(flags).any(axis=0)


def _never_varied(name: str, value: int) -> Doubt:
    other = "it cannot occur, or it" if value == 0 else "nothing else can occur, or that"
    return Doubt(
        "unobserved",
        f"{name} was {value} throughout the run. Either {other} is too rare for this run to see, "
        "and then its interval and its gradient of 0 mean nothing.",
        _REMEDY,
        (name,),
        is_of_rarity=True,
    )


def _is_constant(sample: Sample, name: str) -> np.ndarray:
    top = sample.tally.channels[sample.plan.program.measures[name][0]]
    spread = np.abs(lane_excess(sample, name)).max(axis=0)
    return np.asarray(spread <= _ROUNDING * np.broadcast_to(np.abs(top).max(axis=0), spread.shape))


@functools.lru_cache(maxsize=256)
def _is_random(program: Program, name: str) -> bool:
    top, bottom = (program.channels[channel] for channel in program.measures[name])
    return top != bottom and not random_nodes(program.step).isdisjoint((top, bottom))


@functools.lru_cache(maxsize=128)
def _searched(program: Program) -> set[bytes]:
    """The searches that found nothing, so that a sweep or an optimiser makes each only once."""
    return set()


def _can_vary(run: Run, sample: Sample, still: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The elements of `still` that change on some path that the model can take."""
    if not still:
        return {}
    program, graph = sample.plan.program, sample.plan.program.step
    sides = {name: [program.channels[c] for c in program.measures[name]] for name in still}
    targets = graph.outputs.state, graph.outputs.regenerates, graph.outputs.checks, sides
    if not can_step(graph, targets):
        return dict(still)
    kinds = [np.isin(leaf, (0, 1, np.inf)) * (leaf + 1) for leaf in jax.tree.leaves(run.values)]
    search = b"".join([*map(str.encode, still), *(x.tobytes() for x in (*still.values(), *kinds))])
    if search in _searched(program):
        return {}
    step = HostInterpreter(graph, in_order(program, run.values), targets)
    with np.errstate(all="ignore"):
        found = {name: still[name] & moved for name, moved in _search(run, sample, step).items()}
    if not any(map(np.any, found.values())):
        _searched(program).add(search)
    return found


def _search(run: Run, sample: Sample, step: HostInterpreter) -> dict[str, np.ndarray]:
    """Follows lanes whose uniforms stick at one value, often an extreme, beside a few plain ones.

    Where the plain lanes show that terms vary and cancel, only a whole cycle's sum is evidence.
    """
    graph, random = sample.plan.program.step, np.random.default_rng(0)
    state, plain = run.last_states(_LANES), np.arange(_LANES) < _PLAIN_LANES
    stuck = []
    for u in fresh_uniforms(graph, random, _LANES):
        kind = random.integers(4, size=u.shape)
        held = np.select([kind == 0, kind == 1], [EDGE, 1 - EDGE], u)
        stuck.append(np.where(plain | (kind == 3), np.nan, held))
    valid, whole = np.ones(_LANES, bool), np.zeros(_LANES, bool)
    sums, steps, cycles = {}, {}, {}
    for index in range(_STEPS):
        # Half of the lanes are let go early, so that their cycles may end.
        free = (np.arange(_LANES) % 2 == 1) & (index >= _STEPS // 4)
        free[-_CLIMBERS:] = True
        pairs = zip(fresh_uniforms(graph, random, _LANES), stuck, strict=True)
        uniforms = [np.where(free | np.isnan(held), u, held) for u, held in pairs]
        state, ends, checks, terms = step(state, uniforms)
        valid = functools.reduce(np.logical_and, checks, valid)
        for name, pair in terms.items():
            top, bottom = (np.moveaxis(side, -1, 0) for side in pair)
            value = sample.estimates[name].value
            both = np.stack(
                [excess(top, bottom, value), excess(abs(top), abs(bottom), -abs(value))]
            )
            both = np.moveaxis(both, 1, -1)
            total = sums.get(name, 0.0) + both
            steps[name] = steps.get(name, False) | (valid & (abs(both[0]) > 1e-9 * both[1]))
            differs = valid & whole & ends & (abs(total[0]) > 1e-9 * total[1])
            cycles[name] = cycles.get(name, False) | differs.any(axis=-1)
            sums[name] = np.where(ends, 0.0, total)
        kept, parents = (state, valid, whole | ends, sums), _parents(state, valid)
        state, valid, whole, sums = jax.tree.map(operator.itemgetter((..., parents)), kept)
    return {
        name: np.where(moved[..., plain].any(axis=-1), cycles[name], moved.any(axis=-1))
        for name, moved in steps.items()
    }


def _parents(state: list[np.ndarray], valid: np.ndarray) -> np.ndarray:
    """Each climber follows the lane in which one element of the state is greatest.

    Counts are preferred to floats, which are mostly the readings of clocks.
    """
    parents = np.arange(_LANES)
    leaves = [leaf for leaf in state if leaf.dtype.kind in "iu"] or state
    rows = np.vstack([np.zeros(_LANES), *(leaf.reshape(-1, _LANES) for leaf in leaves)])
    rows = np.where(valid & np.isfinite(rows), rows, np.nan)
    rows = rows[np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1)]
    if len(rows):
        parents[-_CLIMBERS:] = np.resize(np.nanargmax(rows, axis=1), _CLIMBERS)
    return parents
