"""Short ways to write a system in a test."""

from jaxregen.processes import Resource, System


def system(flows, resources=None, per_run=None, **parameters):
    """A system with these float fields. `flows`, `resources` and `per_run` are its methods; or
    `resources` is a dict of capacities."""
    namespace = {"__annotations__": dict.fromkeys(parameters, float), "flows": flows}
    if isinstance(resources, dict):
        namespace["resources"] = lambda _: {name: Resource(n) for name, n in resources.items()}
    elif resources:
        namespace["resources"] = resources
    namespace |= {"per_run": per_run} if per_run else {}
    return type(System)("Shop", (System,), namespace)(**parameters)
