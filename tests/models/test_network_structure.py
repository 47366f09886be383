"""Which networks get IPA, which numbers are parameters, and networks with many classes."""

import dataclasses

import jax
import numpy as np
import pytest
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Exponential, Gamma
from jaxregen.models import Network, toolkit
from jaxregen.models._networks import arguments
from jaxregen.models._networks.analysis import ipa_conditions

LINE = [Gamma(2.0, 0.2), Exponential(3.0)], [Exponential(1.0), None], [[0, 1], [0, 0]]
BOTH = ["services", "arrivals"]


def test_a_new_field_of_network_gets_no_ipa_until_it_is_listed(monkeypatch):
    class Later(Network):
        __module__ = Network.__module__
        setups: int | None = None

    assert Later(*LINE).commutes_for("wait") == BOTH
    assert Later(*LINE, setups=1).commutes_for("wait") == []
    monkeypatch.setitem(ipa_conditions._SAFE_IF, "setups", lambda tables, node: True)
    assert Later(*LINE, setups=1).commutes_for("wait") == BOTH


@pytest.mark.parametrize(
    ("field", "options"), [("discipline", "new"), ("when_full", ["block", "new"])]
)
def test_a_new_option_gets_no_ipa(field, options, monkeypatch):
    monkeypatch.setitem(arguments._CHOICES, field, (*arguments._CHOICES[field], "new"))
    monkeypatch.setattr("jaxregen.models._networks.model.check_combinations", lambda tables: None)
    assert Network(*LINE, **{field: options}).commutes_for("wait") == []


def test_a_field_of_a_users_subclass_does_not_take_ipa_away():
    class Priced(Network):
        price: float = 1.0

    assert Priced(*LINE).commutes_for("wait") == BOTH


def test_lcfs_gets_ipa_unless_it_interrupts():
    assert Network(*LINE, discipline="lcfs").commutes_for("wait") == BOTH
    assert Network(*LINE, discipline="lcfs", preemptive=True).commutes_for("wait") == []


def test_no_annotation_makes_a_parameter_of_an_int():
    shop = Network(*LINE, servers=2, room=[5, 5], batches=[2, None], population=[1, 0], late=1)
    assert jax.tree.leaves(toolkit.split_parameters(shop)[0]) == [2.0, 0.2, 3.0, 1.0]
    assert not [f.name for f in dataclasses.fields(Network) if "float" in str(f.type)]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("services", {"a": [Exponential(3.0)], 1: [Exponential(3.0)]}),
        ("priorities", {"a": 0, 1: 1}),
        ("class_changes", [{"a": {"a": 0.5, 1: 0.5}}]),
    ],
)
def test_class_names_may_not_mix_strings_and_integers(field, value):
    given = {"services": {"a": [Exponential(3.0)]}, "arrivals": {"a": [Exponential(1.0)]}}
    with pytest.raises(rg.ArgumentError, match=f"keys of {field}.* all strings or all integers"):
        Network(**given | {field: value})


def test_nine_priority_classes_by_cobhams_formula():
    classes, rate = range(9), 0.06
    shop = Network(
        {k: [Exponential(1.0)] for k in classes},
        {k: [Exponential(rate)] for k in classes},
        priorities={k: k for k in classes},
    )
    result = rg.steady_state(
        shop, key=KEY, steps=2e7, measures=["wait/0", "wait/8", "throughput/4"], wrt="services[0]"
    )

    def wait(k, first_rate=1.0):
        loads = np.array([rate / first_rate, *[rate] * 8])
        residual = rate / first_rate**2 + 8 * rate
        return residual / (1 - loads[:k].sum()) / (1 - loads[: k + 1].sum())

    for name, exact in {"wait/0": wait(0), "wait/8": wait(8), "throughput/4": rate}.items():
        assert_close(result[name].value, result[name].stderr, exact)
    first, slope = result["wait/0"], (wait(0, 1.0001) - wait(0, 0.9999)) / 2e-4
    assert_close(first.grad.services[0][0].rate, first.grad_stderr.services[0][0].rate, slope)
