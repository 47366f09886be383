"""Variants that share their draws get the sums that each would get by itself."""

import jax
import numpy as np
import pytest
from support import KEY, Lindley

import jaxregen as rg
from jaxregen._driver.request import on_backend
from jaxregen._driver.wrappers.base import Batched
from jaxregen._driver.wrappers.horizon import Horizon
from jaxregen._ir.layout import take_apart, wrapped
from jaxregen._ir.program import program_of
from jaxregen._methods.planning import choose
from jaxregen._run.run import Effort, Run
from jaxregen._run.variants import Variants, stacked
from jaxregen._statistics.checks.batches import batch_doubts, batch_signs
from jaxregen._statistics.ratios import Sample
from jaxregen.laws import Gamma, Weibull

RATES = (0.3, 0.85, 0.6, 0.5, 0.7)


def shaped(rate):
    """Its costly functions of the draws depend on the parameters, and it has a table of them."""
    return rg.models.Queue(Weibull(1 + rate, 1 / rate), Gamma(1 + rate, 0.3))


def lindley(rate):
    return Lindley(rate, 1.0)


def variants_of(build, wrap, backend="auto"):
    parts = [wrap(*take_apart(build(rate))) for rate in RATES]
    program = program_of(on_backend(parts[0][0], backend))
    plan = choose(program, "auto", ["wait"], [0])
    return Variants(plan, stacked([values for _, values in parts]), len(RATES), KEY)


def plain(*parts):
    return parts


@pytest.mark.parametrize(
    ("build", "wrap", "backend"),
    [
        (shaped, plain, "auto"),
        (lindley, lambda *parts: wrapped(*parts, Batched, 200), "auto"),
        (lindley, Horizon(steps=7).wrap, "auto"),
        (lindley, plain, "xla"),
    ],
    ids=["cycles", "batches", "horizon", "xla"],
)
def test_each_variant_has_the_sums_of_its_own_run(build, wrap, backend):
    with jax.enable_x64(True):
        variants, effort = variants_of(build, wrap, backend), Effort(160, steps=2e5)
        tally = variants.advance(effort)
        for index in (0, 1, 4):
            alone = Run(variants.plan, variants.run(index).values, KEY).advance(effort)
            for ours, theirs in zip(*map(jax.tree.leaves, (tally, alone)), strict=True):
                np.testing.assert_allclose(ours[..., index], theirs, rtol=1e-9)


@pytest.mark.parametrize("method", ["ipa", "lr"])
def test_the_checks_of_batches_find_on_arrays_what_they_find_in_each_run(method):
    """Batches of 60 steps are too short only at a high load."""
    parts = [wrapped(*take_apart(lindley(rate)), Batched, 60) for rate in (0.2, 0.95, 0.3, 0.97)]
    with jax.enable_x64(True):
        plan = choose(program_of(parts[0][0]), method, ["wait"], [0, 1])
        variants = Variants(plan, stacked([values for _, values in parts]), len(parts), KEY)
        sample = Sample.of_lanes(plan, variants.advance(Effort(256, steps=2e6)))
        found = [list(batch_doubts(variants.run(i), sample.of_variant(i))) for i in range(4)]
        signs = np.array(list(batch_signs(variants, sample)))
    kinds = ["warm-up", "window"][: len(signs)]
    assert signs.tolist() == [[kind in {d.kind for d in own} for own in found] for kind in kinds]
    assert signs[:, -1].any() and not signs[:, 0].any()


def test_some_variants_go_on_without_the_others():
    with jax.enable_x64(True):
        variants = variants_of(lindley, plain)
        before = variants.advance(Effort(64, steps=1e4))
        kept = variants.only(np.array([1, 2]))
        after, alone = (
            v.advance(Effort(64, steps=4e6)) for v in (kept, variants.only(np.array([2])))
        )
    np.testing.assert_array_equal(after.cycles[:, 1], alone.cycles[:, 0])
    steps, waits = (after.channels[c].sum(axis=0) for c in (0, 1))
    assert np.all(steps >= 4e6) and np.all(after.cycles > before.cycles[:, 1:3])
    np.testing.assert_allclose(waits / steps, [0.85 / 0.15, 1.5], rtol=0.04)
