"""The advantage of each segment of a rollout, from a fitted value function.

The relative value h of a state is fitted by least-squares temporal differences (Boyan 2002). What
is left of cost + h(after) - h(before) is mostly noise from the model's own draws. Their scores
have mean 0 whatever the policy, so a regression on them removes it (Henderson and Glynn 2002).
"""

from typing import NamedTuple

import numpy as np

# For each further segment: the weight of its error in an advantage, and of its cost in a value.
_TRACE, _DISCOUNT = 0.5, 0.998
# The share of its past that a fit keeps from one round to the next.
_MEMORY = 0.7
# The most entries of the state that are used; that are multiplied in pairs; and, for each kind of
# product with a bounded feature, that have them all.
_MOST, _PAIRED, _CROSSED = 128, 24, 12
_MOST_CONTROLS, _GRAM_ROWS = 600, 3000


class Critic(NamedTuple):
    #: The entries of the state with many values, the unit of each, and those with two.
    levels: np.ndarray
    units: np.ndarray
    flags: np.ndarray
    #: The equations for the weights of h.
    matrix: np.ndarray
    target: np.ndarray
    #: The second moments of the controls, and their weights.
    gram: np.ndarray
    weights: np.ndarray


def initial_critic(states: np.ndarray) -> Critic:
    """With those entries of `states` that vary, and are no combination of earlier ones."""
    rows = states.reshape(-1, states.shape[-1])
    rows = np.nan_to_num(rows[:: max(len(rows) // _GRAM_ROWS, 1)], posinf=0, neginf=0)
    centred, kept, basis = rows - rows.mean(axis=0), [], np.empty((0, len(rows)))
    for place in np.flatnonzero(np.ptp(rows, axis=0) > 0):
        rest = centred[:, place] - basis.T @ (basis @ centred[:, place])
        if len(kept) < _MOST and rest @ rest > 1e-9 * np.sum(centred[:, place] ** 2):
            kept, basis = [*kept, place], np.vstack([basis, rest / np.linalg.norm(rest)])
    many = np.array([len(np.unique(rows[:, place])) > 2 for place in kept], bool)
    levels, flags = np.array(kept, int)[many], np.array(kept, int)[~many]
    whole = np.all(rows[:, levels] % 1 == 0, axis=0)
    units = np.where(whole, 1.0, np.abs(rows[:, levels]).mean(axis=0))
    return Critic(levels, units, flags, *np.zeros((4, 1)))


def advantages(
    critic: Critic, states: np.ndarray, costs: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, Critic]:
    """For segments whose `costs` have mean 0, and with the `scores` of the model's own draws."""
    states = np.nan_to_num(states, posinf=0, neginf=0)
    levels = states[..., critic.levels] / critic.units
    features = _features(levels, states[..., critic.flags])
    factors = features[
        :-1, :, : min(1 + levels.shape[-1], _MOST_CONTROLS // max(scores.shape[-1], 1))
    ]
    weights = np.broadcast_to(critic.weights, (scores.shape[-1], factors.shape[-1]))
    costs = costs - np.sum(scores @ weights * factors, axis=-1)
    traces = _rows(_eligibility_traces(features[:-1]))
    changes = _DISCOUNT * features[1:] - features[:-1]
    matrix = _MEMORY * critic.matrix - traces.T @ _rows(changes)
    target = _MEMORY * critic.target + traces.T @ costs.ravel()
    errors = costs + changes @ solve_ridge(matrix, target, 1e-7)
    some = slice(None, None, max(errors.size // _GRAM_ROWS, 1))
    controls = np.einsum("rk,rf->rkf", _rows(scores)[some], _rows(factors)[some])
    controls = controls.reshape(len(controls), -1)
    gram = _MEMORY * critic.gram + controls.T @ controls
    # The moments are those of a sample, so they give a direction, and all rows say how far to go.
    pull = _rows(scores).T @ _rows(factors * errors[..., None])
    move = solve_ridge(gram, pull.ravel(), 1e-4).reshape(pull.shape)
    explained = np.sum(scores @ move * factors, axis=-1)
    share = np.sum(explained * errors) / (np.sum(explained**2) or 1.0)
    errors = errors - share * explained
    critic = critic._replace(
        matrix=matrix, target=target, gram=gram, weights=weights + share * move
    )
    return _eligibility_traces((errors - errors.mean())[::-1])[::-1], critic


def solve_ridge(matrix: np.ndarray, target: np.ndarray, ridge: float) -> np.ndarray:
    """With a share `ridge` added to the diagonal. An unknown that has not been seen is 0."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.where(size > 0, size, np.inf)
    scaled = matrix / size / size[:, None] + ridge * np.eye(len(size))
    return np.linalg.solve(scaled, target / size) / size


def _features(levels: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """A queue's relative value grows as a square, and bends where a line is nearly empty."""
    count, near = levels.shape[-1], 1 / (1 + np.abs(levels))
    total = levels.sum(axis=-1, keepdims=True)
    if count <= _PAIRED:
        products = [levels[..., i, None] * levels[..., i:] for i in range(count)]
    else:
        products = [levels**2, levels * total]
    others = np.split(levels, count, axis=-1) if 0 < count <= _CROSSED else [total]
    products += [near * other for other in others]
    return np.concatenate([np.ones_like(total), levels, near, flags, *products], axis=-1)


def _eligibility_traces(terms: np.ndarray) -> np.ndarray:
    """Each term, with the fading sum of those before it."""
    traces = terms.copy()
    for index in range(1, len(traces)):
        traces[index] += _TRACE * traces[index - 1]
    return traces


def _rows(array: np.ndarray) -> np.ndarray:
    return array.reshape(array.shape[0] * array.shape[1], array.shape[2])
