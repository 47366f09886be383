"""A run under `jit`, `vmap` or `grad`, whose derivative is its estimated gradient."""

import functools
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Array
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan
from jaxregen._driver.preparing import Prepared
from jaxregen._ir.layout import Values
from jaxregen._ir.validity import Status
from jaxregen._methods.sampling import traced_sample
from jaxregen._results.results import Estimate, Result, build_result, origin_of
from jaxregen._run.run import run_traced
from jaxregen._statistics.checks.batches import has_drifted


def traced_result(prepared: Prepared) -> Result:
    plan, values, key, effort = prepared.plan, prepared.values, prepared.run.key, prepared.effort
    layout = plan.program.layout

    @jax.custom_jvp
    def simulate(values: Values, key: jax.Array) -> Result:
        statuses = []

        def run(plan: Plan, values: Values) -> Tally:
            (tally, early), status = run_traced(plan, values, key, effort)
            if early is not None and not statuses:
                drifts = (status == Status.OK) & has_drifted(plan, tally.channels, early)
                status = jnp.where(drifts, jnp.int32(Status.UNSTABLE), status)
            statuses.append(status)
            return tally

        sample = traced_sample(plan, values, run)
        status = functools.reduce(jnp.maximum, statuses)
        estimates = jax.tree.map(
            lambda x: jnp.where(status == Status.OK, x, jnp.nan), sample.estimates
        )
        return build_result(
            sample._replace(estimates=estimates),
            status,
            prepared.warnings,
            origin_of(plan, values, key),
        )

    def derivative(
        primals: tuple[Values, jax.Array], tangents: tuple[Values, jax.Array]
    ) -> tuple[Result, Result]:
        changes = dict(enumerate(tangents[0].parameters + tangents[0].data))
        changes = {i: t for i, t in changes.items() if t.size and not isinstance(t, SymbolicZero)}
        if missing := [i for i in changes if i not in plan.parameters]:
            name = (layout.parameters + layout.data)[missing[0]].name
            raise ArgumentError(
                f"JAX asks for the derivative in {name}, which wrt= leaves out or which is fixed "
                "data. Differentiate a function of the parameters alone."
            )
        result = simulate(*primals)
        return result, _tangent(plan, result, changes)

    simulate.defjvp(derivative, symbolic_zeros=True)
    floats = tuple(jnp.asarray(value, dtype=float) for value in values.parameters)
    return simulate(Values(floats, tuple(map(jnp.asarray, values.data))), key)


def _tangent(plan: Plan, result: Result, changes: Mapping[int, Array]) -> Result:
    """Values change by their estimated gradients. Nothing else has a known derivative: NaN."""
    unknown = jnp.nan * sum(jnp.sum(change) for change in changes.values())

    def blank(leaf: jax.Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return jnp.broadcast_to(unknown, leaf.shape)
        return np.zeros(leaf.shape, jax.dtypes.float0)

    def change(estimate: Estimate) -> jax.Array:
        slopes = dict(zip(sorted(plan.parameters), jax.tree.leaves(estimate.grad), strict=True))
        parts = (jnp.tensordot(slopes[i], t, axes=jnp.ndim(t)) for i, t in changes.items())
        return sum(parts, jnp.zeros_like(estimate.value))

    return eqx.tree_at(
        lambda tangent: [tangent[name].value for name in tangent],
        jax.tree.map(blank, result),
        [change(result[name]) for name in result],
    )
