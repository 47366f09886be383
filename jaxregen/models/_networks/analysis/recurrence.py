"""Where the customers who are there at the start end up, by the graph of the routing alone."""

import numpy as np
from scipy.sparse import coo_array, csgraph

from jaxregen.models._networks.topology import Node, Topology


class Recurrence:
    """A closed class is a set of nodes that all reach each other, and that nobody leaves."""

    def __init__(self, top: Topology) -> None:
        self._top = top
        #: The starting state, less those who can leave, and with the rest in their closed classes.
        self.home = dict[Node, int]()
        #: A starting node whose customers may end up in several places, or find no room.
        self.undecided: Node | None = None
        #: The nodes that customers come to for ever.
        self.lasting = top.reachable(top.sources)
        classes, moving = self._closed_classes() if top.population else {}, []
        for node, count in top.population.items():
            if node in classes:
                self.home[node] = count
                self.lasting.update(classes[node])
                continue
            reached = top.reachable([node])
            ends = {classes[other][0] for other in reached if other in classes}
            if len(ends) + any(map(self._may_leave, reached)) > 1:
                self.undecided = node
            elif ends:
                moving.append((node, classes[ends.pop()], count))
        for node, nodes, count in moving:
            self.lasting.update(nodes)
            if self._settle(nodes, count):
                self.undecided = node

    def _may_leave(self, node: Node) -> bool:
        top = self._top
        turned = top.loses(node) and not top.holds_back(node.station)
        impatient = any(top.entry(field, node) is not None for field in ("patience", "balking"))
        return turned or impatient or None in top.next[node]

    def _closed_classes(self) -> dict[Node, list[Node]]:
        """For each node that is in one, all of its nodes."""
        top = self._top
        place = {node: index for index, node in enumerate(top.nodes)}
        links = [(place[n], place[to]) for n in top.nodes for to in filter(None, top.next[n])]
        origins, targets = np.array(links, np.int32).reshape(-1, 2).T
        graph = coo_array((np.ones(len(links)), (origins, targets)), shape=(len(place),) * 2)
        labels = csgraph.connected_components(graph, connection="strong")[1]
        left = set(labels[origins[labels[origins] != labels[targets]]])
        left.update(labels[place[node]] for node in top.nodes if self._may_leave(node))
        members: dict[int, list[Node]] = {}
        for node, label in zip(top.nodes, labels, strict=True):
            if label not in left:
                members.setdefault(label, []).append(node)
        return {node: nodes for nodes in members.values() for node in nodes}

    def _settle(self, nodes: list[Node], count: int) -> int:
        """In the first of `nodes` that have room for whole jobs. Returns how many find none."""
        top = self._top
        for node in (node for node in nodes if not top.inside[node]):
            there = sum(self.home.get(other, 0) for other in top.at[node.station])
            if placed := min(count, int(top.room[node.station]) - there):
                self.home[node], count = self.home.get(node, 0) + placed, count - placed
        return count
