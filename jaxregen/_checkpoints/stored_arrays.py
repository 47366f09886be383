"""The names that the arrays of a run have in a checkpoint, and the way back from them."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxregen._backends.group import Group
from jaxregen._derive.controls import control_sizes
from jaxregen._derive.plan import Direction, Plan
from jaxregen._run.chains import Segments

Arrays = Mapping[str, np.ndarray]

# The parts whose next index is that of a direction. Each has the part that it is the negative of in
# the opposite direction, away from a kink.
_DIRECTED = {
    "motion.tangents.": "motion.tangents.",
    "motion.scores.": "motion.scores.",
    "motion.recent.": "motion.recent.",
    "tally.slopes.": "tally.slopes.",
    "tally.unseen.": None,
    "tally.scores.": None,
    "epochs.least.1.": "epochs.most.1.",
    "epochs.most.1.": "epochs.least.1.",
}


def _parts(group: Group) -> dict[str, object]:
    """The keys are the format's, and stay as they are when a field is renamed."""
    lane_state, tally = group.lane_state, group.tally
    return {
        "seeds": group.seeds,
        "block": group.block,
        "motion.state": lane_state.state,
        "motion.tangents": lane_state.tangents,
        "motion.scores": lane_state.scores,
        "motion.recent": lane_state.recent,
        "motion.open": lane_state.open,
        "motion.counting": lane_state.counting,
        "motion.counts_next": lane_state.counts_next,
        "motion.regenerated": lane_state.regenerated,
        "motion.holds": lane_state.holds,
        "tally.cycles": tally.cycles,
        "tally.channels": tally.channels,
        "tally.slopes": tally.slopes,
        "tally.unseen": tally.unseen,
        "tally.controls": tally.controls,
        "idle": group.idle,
        "longest": group.longest,
        "status": group.status,
        "epochs.least": group.epochs.least,
        "epochs.most": group.epochs.most,
    }


def named(group: Group) -> dict[str, np.ndarray]:
    """The arrays in their order in `group`. One outside `_parts` is named by its path."""
    leaves, structure = jax.tree.flatten(group)
    places = structure.unflatten(range(len(leaves)))
    names = {
        place: jax.tree_util.keystr(path, simple=True, separator=".")
        for tree in (places, _parts(places))
        for path, place in jax.tree_util.tree_leaves_with_path(tree)
    }
    return {names[place]: leaf for place, leaf in enumerate(leaves)}


def records_of(segments: Segments) -> np.ndarray:
    """A row for each mark that each chain in turn has passed."""
    rows = [own[mark] for own in segments.records for mark in segments.marks[: len(own)]]
    return np.reshape(rows, (len(rows), segments.size))


def segments_of(
    arrays: Arrays, marks: Sequence[float], passed: Sequence[int], groups: Group
) -> Segments | None:
    """The way back from `records_of`. It is None if they do not fit `groups`."""
    segments, rows = Segments(groups), arrays.get("records", np.zeros(0))
    fits = len(passed) == len(groups.block) and 0 <= min(passed) <= max(passed) <= len(marks)
    ordered = np.all(np.isfinite(marks)) and np.all(np.diff(marks) > 0)
    if not (fits and ordered) or (rows.shape, rows.dtype) != ((sum(passed), segments.size), float):
        return None
    segments.set_marks(marks)
    for chain, own in enumerate(np.split(rows, np.cumsum(passed[:-1]))):
        segments.add([chain], marks, list(own[:, None]))
    return segments


def label(direction: Direction) -> str:
    return f"{direction.method} {list(direction.parameters)} {direction.mode} {direction.side}"


def labels_of_format_1(directions: Sequence[Direction]) -> list[list[str]]:
    """What such a file may hold. It names no directions, and looks for no kink under a score."""
    plain = [d for d in directions if d.side == "right" and d.mode != "probe"]
    return [[label(d) for d in directions if d in plain or not d.scored], list(map(label, plain))]


def listed(arrays: Arrays, part: str) -> list[np.ndarray]:
    """The arrays of a part that is a plain list, such as "motion.state."."""
    return [arrays[f"{part}{i}"] for i in range(sum(name.startswith(part) for name in arrays))]


def with_stored_controls(plan: Plan, arrays: Arrays) -> Plan:
    """With room for the file's control variates, if it has others than today's."""
    stored = [sums.shape[1] for sums in listed(arrays, "tally.controls.")]
    own = control_sizes(plan.controls, plan.directions)
    kept = stored[: -len(own)] if own and stored[-len(own) :] == own else stored
    return dataclasses.replace(plan, controls=plan.controls._replace(kept=tuple(kept)))


def restored(
    arrays: Arrays, held: list[str], directions: Sequence[Direction], template: Group, count: int
) -> Group | None:
    """`count` groups like `template`, from the arrays of a run with the directions `held`.

    It is None if they do not fit. What only checks a run need not be in the file, and then starts
    as if it had found nothing so far.
    """
    same = held == list(map(label, directions))
    audited, leaves = same and any(name.startswith("audit") for name in arrays), []
    for name, like in named(template).items():
        blank = np.zeros((count, *like.shape), like.dtype)
        if name.startswith("motion.holds."):  # A run that breaks a requirement is never saved.
            leaf = np.ones_like(blank)
        elif name.startswith("audit") and not audited:
            leaf = blank
        elif part := next(filter(name.startswith, _DIRECTED), None):
            index, dot, rest = name.removeprefix(part).partition(".")
            leaf = _directed(arrays, held, directions[int(index)], part, dot + rest, blank)
        else:  # A control has mean 0 from whatever step it is summed.
            leaf = arrays.get(name, blank if name.startswith("tally.controls.") else None)
        if leaf is None or (leaf.shape, leaf.dtype) != (blank.shape, blank.dtype):
            return None
        leaves.append(leaf)
    return jax.tree.structure(template).unflatten(leaves)


def _directed(
    arrays: Arrays, held: list[str], direction: Direction, part: str, rest: str, blank: np.ndarray
) -> np.ndarray | None:
    if label(direction) in held:
        # The sum of a score has mean 0 from whatever step it is taken, so a file may lack it.
        absent = blank if part == "tally.scores." else None
        return arrays.get(f"{part}{held.index(label(direction))}{rest}", absent)
    if direction.mode == "probe" or _DIRECTED[part] is None:
        unsampled = {"epochs.least.1.": np.inf, "epochs.most.1.": -np.inf}
        return blank + unsampled.get(part, 0.0)
    right = label(direction._replace(side="right"))
    if direction.side != "left" or right not in held:
        return None
    opposite = arrays.get(f"{_DIRECTED[part]}{held.index(right)}{rest}")
    return None if opposite is None else -opposite


def batch_length_of_format_1(arrays: Arrays) -> int:
    """From the first lane, whose last state is the number of steps that its batch has left."""
    last = sum(name.startswith("motion.state.") for name in arrays) - 1
    names = (f"motion.state.{last}", "motion.counting", "tally.cycles", "tally.channels.0", "idle")
    left, counting, batches, steps, idle = (arrays[name].ravel()[0] for name in names)
    if counting:
        return round((steps + left) / (batches + 1))
    return round(steps / batches if batches else (idle + left) / 2)
