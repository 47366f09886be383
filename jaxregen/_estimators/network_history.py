"""Reads the moves of a network's recorded run as the visits of its customers."""

import numpy as np

from jaxregen._base.visits import History, Stay, Visit
from jaxregen.models import Network
from jaxregen.models._networks.customers import initial
from jaxregen.models._networks.dynamics.stations import TRACED
from jaxregen.models._networks.tables import tables_of


def network_history(network: Network, times: np.ndarray, rows: np.ndarray) -> History:
    """`rows` has the `path_row` of each event. A flow is a class, and a step is a station."""
    reader = _Reader(network)
    moves, levels = np.split(rows.astype(int), [rows.shape[1] - len(reader.names)], axis=1)
    happened = moves[..., 1] >= 0
    for event, (kind, *move) in zip(np.nonzero(happened)[0], moves[happened].tolist(), strict=True):
        reader.read(float(times[event]), TRACED[kind], *move)
    busy, waiting = ({name: levels[:, s, k] for s, name in enumerate(reader.names)} for k in (2, 3))
    return History(reader.visits, reader.stays, times, busy, waiting)


class _Reader:
    def __init__(self, network: Network) -> None:
        self._tables = tables = tables_of(network)
        self.names = network.names or [f"station {k}" for k in range(tables.stations)]
        self.visits, self.stays = list[Visit](), list[Stay]()
        # By the place of a customer, or of a part of one, in the network's arrays.
        self._stay, self._visit = dict[int, Stay](), dict[int, Visit]()
        first = initial(tables, tables.top.population)
        assert first.lines is not None
        usage, count = first.services, tables.services.count
        is_served = usage.taken if usage.running is None else usage.running
        served = np.asarray(usage.holder)[:count][is_served[:count] > 0] if count else []
        for customer, node in enumerate(first.records["node"][: first.lines.count].tolist()):
            for kind in ("entered", "asked", *["started"] * (customer in served)):
                self.read(0.0, kind, node, customer, -1)

    def read(self, now: float, kind: str, node: int, customer: int, job: int) -> None:
        tables = self._tables
        flow = tables.top.classes[tables.kind[node]] or "customer"
        station, name = tables.station[node], self.names[tables.station[node]]
        if kind == "entered" and job >= 0:
            self._stay[customer] = self._stay[job]
        elif kind == "entered" or customer < 0:
            self._stay[customer] = Stay(len(self.stays), flow, now)
            self.stays.append(self._stay[customer])
        if kind in ("asked", "lost", "balked"):
            number = self._stay[customer].customer
            self._visit[customer] = Visit(number, flow, name, name, now, service=len(self.visits))
            self.visits.append(self._visit[customer])
        if kind == "started" or (kind == "asked" and station in tables.sharing):
            self._visit[customer].started, self._visit[customer].units = now, {name: 1}
        elif kind in ("completed", "abandoned", "lost", "balked"):
            self._visit[customer].ended, self._visit[customer].outcome = now, kind
        if kind == "left" or customer < 0:
            self._stay[customer].left = now
