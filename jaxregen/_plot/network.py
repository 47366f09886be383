"""A network's stations and routes, with each station's load and its effect on a measure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from scipy import special

from jaxregen._base.errors import ArgumentError
from jaxregen._estimators.steady_state import steady_state
from jaxregen._plot.canvas import Measures
from jaxregen._results.tables import optional
from jaxregen.laws import Law, Scaled
from jaxregen.models import Network
from jaxregen.models._networks.tables import tables_of
from jaxregen.models._networks.topology import Topology

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With more stations there is no room for figures beside them.
_MOST_LABELS = 60


def effects(network: Network, measure: str, key: jax.Array, steps: int) -> tuple[np.ndarray, ...]:
    """By station: its load, and the change in `measure` for 1% faster service, with its error."""

    def stretched(part: Law | None) -> Law | None:
        return Scaled(part, 1.0) if isinstance(part, Law) else part

    services = jax.tree.map(stretched, network.services, is_leaf=lambda part: isinstance(part, Law))
    scaled = eqx.tree_at(lambda own: own.services, network, services)

    def factors(own: Network) -> list[list[float]]:
        rows = own.services.values() if isinstance(own.services, dict) else [own.services]
        return [
            [law.factor for law in laws if isinstance(law, Scaled)]
            for laws in zip(*rows, strict=True)
        ]

    def every(own: Network) -> list[float]:
        return [factor for station in factors(own) for factor in station]

    result = steady_state(scaled, key=key, steps=steps, measures=measure, wrt=every)
    if np.ndim((found := result[measure]).value):
        raise ArgumentError(
            f'{measure!r} has an entry for each station. Draw "total_number" or so.'
        )
    loads = steady_state(network, key=key, steps=steps, measures="utilization", wrt=())
    # The errors of several classes at one station are added, which is on the safe side.
    slopes, errors = (
        np.array(list(map(sum, factors(tree)))) for tree in (found.grad, found.grad_stderr)
    )
    return np.asarray(loads["utilization"].value), -slopes / 100, errors / 100


def _places(top: Topology) -> np.ndarray:
    """Stations go by their distance from an entrance. A long network winds to and fro."""
    depths, front = dict[int, int](), {node.station for node in top.sources or top.nodes[:1]}
    while len(depths) < top.stations:
        front = front - depths.keys() or {min(set(range(top.stations)) - depths.keys())}
        depths |= dict.fromkeys(sorted(front), 1 + max(depths.values(), default=-1))
        front = {t.station for s in front for n in top.at[s] for t in filter(None, top.next[n])}
    depth = np.array([depths[station] for station in range(top.stations)])
    counts, width = np.bincount(depth), max(7, round((2 * (depth.max() + 1)) ** 0.5))
    within = np.array([np.sum(depth[:s] == depth[s]) for s in range(top.stations)])
    row, column = np.divmod(depth, width)
    down = row * counts.max() + within - (counts[depth] - 1) / 2
    return np.c_[np.where(row % 2, width - 1 - column, column), -1.1 * down]


def _verdict(
    changes: np.ndarray, errors: np.ndarray, measure: str, names: Sequence[str] | None = None
) -> str:
    """Names one station only if the run shows that it has an effect, and the greatest.

    The intervals hold together with probability 0.95, by Bonferroni's inequality.
    """
    sizes, reach = np.abs(changes), -special.ndtri(0.025 / len(changes)) * errors
    if (surely := np.max(sizes - reach)) <= 1e-12:
        return f"This run shows no station's effect on {measure}"
    *others, last = (
        names[k] if names else str(k) for k in np.flatnonzero(sizes + reach >= surely).tolist()
    )
    if len(others) > 4:
        return f"This run cannot tell which of {len(others) + 1} stations most affects {measure}"
    stations = f"{', '.join(others)} or {last}" if others else last
    return f"Station {stations} has the most effect on {measure}"


def diagram(
    figure: "Figure", network: Network, measures: Measures, key: jax.Array, steps: int
) -> None:
    names = [measures] if isinstance(measures, str) else list(measures or ["total_number"])
    if len(names) != 1:
        raise ArgumentError(f"A network is drawn for one measure, not for {names}.")
    (loads, changes, errors), top = effects(network, names[0], key, steps), tables_of(network).top
    places, labelled = _places(top), top.stations <= _MOST_LABELS
    inch, span = 1.25 if labelled else 0.45, np.ptp(places, axis=0)
    figure.set_size_inches(max(6.0, inch * span[0] + 3), inch * span[1] + 2.4)
    # Noise alone must not colour a station, so the scale reaches at least to the widest interval.
    axes, most = figure.add_subplot(), max(np.abs(changes).max(), 4 * errors.max()) or 1.0
    routes = {(n.station, t.station) for n in top.nodes for t in filter(None, top.next[n])}
    for origin, target in sorted((a, b) for a, b in routes if a != b):
        far = np.abs(places[origin] - places[target]).max() > 1.2 or (target, origin) in routes
        style = {"arrowstyle": "->", "color": "grey", "connectionstyle": f"arc3,rad={0.25 * far}"}
        style |= dict.fromkeys(("shrinkA", "shrinkB"), 18 * inch)
        axes.annotate("", places[target], places[origin], arrowprops=style, zorder=0)
    colours = optional("matplotlib", "plot").colormaps["OrRd"]
    look = {"cmap": colours, "vmin": 0, "vmax": 1.3 * most, "edgecolors": "black"}
    dots = axes.scatter(places[:, 0], places[:, 1], (30 * inch) ** 2, np.abs(changes), **look)
    for station, (x, y) in enumerate(places):
        name = network.names[station] if network.names else str(station)
        label = f"{name}\n{loads[station]:.0%}" if labelled else name
        axes.text(x, y, label, ha="center", va="center", size=9 if labelled else 6)
        if labelled:
            change = f"{changes[station]:+.2g} ± {2 * errors[station]:.1g}"
            axes.text(x, y - 0.3, change, ha="center", va="top", size=8)
    low, high = places.min(axis=0) - 0.55, places.max(axis=0) + 0.5
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_axis_off()
    axes.set_title(_verdict(changes, errors, names[0], network.names))
    figure.colorbar(dots, shrink=0.8, label="size of the change")
    note = f"station and load; below it, the change in {names[0]} for 1% faster service"
    figure.supxlabel(
        note if labelled else f"by the change in {names[0]} for 1% faster service", size="medium"
    )
