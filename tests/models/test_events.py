import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_matches, birth_death, stationary

import jaxregen as rg
from jaxregen.laws import Bernoulli, Deterministic, Exponential, Law, Normal, Weibull
from jaxregen.models import Clock, EventModel


class MachineRepair(EventModel):
    life: Law
    repair: Law

    def initial(self, draw):
        return 0

    def clocks(self, down):
        return {
            "failure": Clock(self.life, down < 3, speed=3 - down),
            "repair": Clock(self.repair, down > 0),
        }

    def transition(self, down, fired, draw):
        return down + fired["failure"] - fired["repair"]

    def measures(self, down, fired, after):
        return {"down": rg.Level(down)}

    def returns(self, down, fired, after):
        return after == 0


SHOP = (Exponential(0.3), Exponential(1))


@pytest.mark.parametrize("method", ["auto", "lr-cycle", "fd"])
def test_speeds(method):
    def down(life, repair):
        return stationary(birth_death([3 * life, 2 * life, life], [repair] * 3)) @ np.arange(4)

    result = rg.steady_state(MachineRepair(*SHOP), key=KEY, method=method)
    assert_matches(result["down"], down, 0.3, 1)


class Replacement(EventModel):
    """Shocks restart a life. Each event flips a flag, which may double the next life's scale."""

    shock: float
    scale: float
    p: float
    varies: bool = False

    def initial(self, draw):
        return draw(Bernoulli(self.p))

    def clocks(self, doubled):
        scale = self.scale * (1 + doubled) if self.varies else self.scale
        return {"wear": Clock(Weibull(1.0, scale)), "shock": Clock(Exponential(self.shock))}

    def transition(self, doubled, fired, draw):
        return ~doubled

    def cancels(self, doubled, fired, after):
        return {"wear": fired["shock"]}

    def measures(self, doubled, fired, after):
        return {"wear": rg.Ratio(fired["wear"], rg.Level(1.0)), "doubled": rg.Level(doubled)}

    def returns(self, doubled, fired, after):
        return ~after


def test_cancelled_clocks_and_laws_that_depend_on_the_state():
    def wear(shock, scale):
        rates = jnp.stack([1 / scale, 0.5 / scale])
        return jnp.sum(rates / (rates + shock)) / jnp.sum(1 / (rates + shock))

    options = {"key": KEY, "wrt": ["shock", "scale"], "measures": "wear"}
    result = rg.steady_state(Replacement(1, 0.5, 0.5, varies=True), **options)
    assert_matches(result["wear"], wear, 1, 0.5, scale=0.5)
    result = rg.steady_state(Replacement(1, 0.5, 0.5), **options)
    assert_matches(result["wear"], lambda shock, scale: 1 / scale, 1, 0.5, scale=0.5)


def test_a_parameter_in_the_initial_law():
    def doubled(shock, scale, p):
        rate = 2 * (shock + 1 / scale)
        return 0.5 + (p - 0.5) * -jnp.expm1(-rate / 2) / (rate / 2)

    result = rg.finite_horizon(Replacement(1, 1, 0.9), key=KEY, time=0.5, measures="doubled")
    assert_matches(result["doubled"], doubled, 1, 1, 0.9)


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_simultaneous_events_occur_in_the_order_listed(names):
    class Race(MachineRepair):
        def clocks(self, state):
            return {name: Clock(Deterministic(1.0)) for name in names}

        def transition(self, state, fired, draw):
            return 10 * state + fired["a"] + 2 * fired["b"]

        def terminal(self, state):
            return {"history": state}

    result = rg.finite_horizon(
        Race(*SHOP), key=KEY, time=2, replications=200, wrt=(), measures="history"
    )
    assert result["history"].value == {"ab": 1212, "ba": 2121}[names]


def test_no_cycle_ends_while_an_ageing_clock_runs():
    class Shifts(MachineRepair):
        def clocks(self, down):
            return {**super().clocks(down), "shift": Clock(Weibull(2.0, [5.0, 7.0]))}

    with pytest.raises(rg.UnstableError, match="may have no such epoch"):
        rg.steady_state(Shifts(*SHOP), key=KEY, cycles=1000, wrt=())


def changed(**methods):
    return type(MachineRepair)("Changed", (MachineRepair,), methods)(*SHOP)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MachineRepair(Exponential(1), Normal(1, 1)), "clock of 'repair' is a time"),
        (changed(clocks=lambda self, down: [Clock(self.life)]), "Clocks by name"),
        (changed(clocks=lambda self, down: {"a": self.life}), "'a' must be a Clock"),
        (changed(clocks=lambda self, down: {"a": Clock(self.life, down)}), "must be boolean"),
        (
            changed(clocks=lambda self, down: {"a": Clock([self.life] * 2, jnp.ones(3, bool))}),
            "vectors of one length",
        ),
        (changed(cancels=lambda self, *_: {"repairs": True}), r"`cancels` names \['repairs'\]"),
        (changed(transition=lambda self, down, fired, draw: (down, down)), "shaped as"),
        (
            changed(
                clocks=lambda self, down: {
                    "failure": Clock(self.life, down < 1),
                    "repair": Clock(self.repair, speed=0.0),
                }
            ),
            "no running clock",
        ),
        (
            changed(
                clocks=lambda self, down: {
                    "failure": Clock(self.life),
                    "repair": Clock(self.repair, speed=down - 1),
                }
            ),
            "speed of 'repair' must be finite and not negative",
        ),
        (changed(returns=EventModel.returns), "no regeneration epochs"),
    ],
)
def test_a_faulty_event_model_gets_a_clear_error(model, message):
    with pytest.raises(rg.JaxregenError, match=message):
        rg.steady_state(model, key=KEY, cycles=1000)
