"""A user's own event model on the indexed core, and the pieces that it is made of."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from chains import Chain, assert_agrees
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, assert_close, numbers, trace_afresh

import jaxregen as rg
from jaxregen.laws import Erlang, Law, Weibull
from jaxregen.laws import Exponential as Exp
from jaxregen.models import Calendar, Clock, EventModel, Lines, Network, Reliability


class Ring(EventModel):
    """Customers go round single servers. It names the next station's clock, if it is `honest`."""

    services: list[Law]
    customers: int
    honest: bool = True

    def initial(self, draw):
        return np.array([self.customers] + [0] * (len(self.services) - 1))

    def clocks(self, number):
        return {"service": Clock(self.services, number > 0)}

    def _next(self, fired):
        return (fired.index("service") + 1) % len(self.services)

    def transition(self, number, fired, draw):
        return number.at[fired.index("service")].add(-1).at[self._next(fired)].add(1)

    def changed_clocks(self, number, fired, after):
        return {"service": self._next(fired)} if self.honest else {}

    def measures(self, number, fired, after):
        served = jnp.zeros(len(number)).at[fired.index("service")].add(1.0)
        return {"number": rg.Level(number), "throughput": rg.Ratio(served, rg.Level(1.0))}

    def returns(self, number, fired, after):
        return after[0] == self.customers


def ring_chain(*rates):
    def moves(state):
        for i, rate in enumerate(rates):
            after = np.array(state) + np.roll(np.eye(len(rates), dtype=int)[0], i + 1)
            after[i] -= 1
            yield tuple(after), rate * (state[i] > 0), i

    return Chain((2,) + (0,) * (len(rates) - 1), moves)


RATES = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0)


def test_a_users_model_sums_its_levels_and_counts_where_they_change():
    ring = Ring([Exp(rate) for rate in RATES], 2)
    result = rg.steady_state(ring, key=KEY, steps=6e6)
    assert_agrees(result["number"], lambda *p: ring_chain(*p).mean(lambda s: s), *RATES)
    assert_agrees(result["throughput"], lambda *p: np.full(6, ring_chain(*p).rate(0)), *RATES)


def test_a_measure_that_spreads_one_entry_over_an_array():
    class Tails(Ring):
        def measures(self, number, fired, after):
            tail = rg.Level((number[1:2] > np.array([0, 1, 0, 1])).astype(float))
            index = fired.index("service")
            both = jnp.zeros(6).at[index].add(1.0) + jnp.zeros(1).at[0 * index].add(1.0)
            return {"tail": tail, "both": both}

    def exact(*rates):
        return ring_chain(*rates).mean(lambda s: 1.0 * (s[1] > np.array([0, 1, 0, 1])))

    result = rg.steady_state(Tails([Exp(rate) for rate in RATES], 2), key=KEY, steps=2e6, wrt=())
    assert_close(result["tail"].value, result["tail"].stderr, exact(*RATES))
    assert_close(result["both"].value, result["both"].stderr, 1 + 1 / 6)


@pytest.mark.filterwarnings("ignore:A few cycles dominate")
@pytest.mark.study
def test_the_sums_by_parts_and_both_back_ends_give_the_plain_sums(monkeypatch):
    ring = Ring([Exp(rate) for rate in RATES], 2)
    run = functools.partial(rg.finite_horizon, key=KEY, time=6.0, replications=500, lanes=64)
    native = numbers(run(ring))
    trace_afresh(monkeypatch)
    monkeypatch.setattr("jaxregen._ir.program.parts_of", lambda *_: {})
    np.testing.assert_allclose(native, numbers(run(ring, backend="xla")), rtol=1e-7, atol=1e-12)


def test_a_clock_that_is_left_out_is_an_error():
    with pytest.raises(rg.ModelError, match="`changed_clocks` did not name"):
        rg.steady_state(Ring([Exp(1)] * 6, 40, honest=False), key=KEY, wrt=(), steps=1e4)


def test_two_hundred_components_with_one_repairer():
    """Like exponential parts make a birth-death chain. Each has an equal share of a slope."""

    def failed(failure, repair):
        def moves(n):
            yield n + 1, (200 - n) * failure
            yield n - 1, repair * (n > 0)

        return Chain(0, moves).mean(lambda n: n)

    system = Reliability([Exp(0.002)] * 200, [Exp(1)] * 200, works=197)
    found = rg.steady_state(system, key=KEY, steps=2e6, measures="failed", wrt="lives")["failed"]
    assert_close(found.value, found.stderr, failed(0.002, 1))
    slopes, errors = (np.array(jax.tree.leaves(tree)) for tree in (found.grad, found.grad_stderr))
    slope = (failed(0.002001, 1) - failed(0.001999, 1)) / 2e-6 / 200
    assert np.abs((slopes - slope) / errors).max() < 4.5
    assert_close(slopes.mean(), np.linalg.norm(errors) / 200, slope)


def test_crews_and_priorities_in_turn():
    failures, repairs, ranks = (0.3, 0.4, 0.2, 0.3, 0.5), (1.0, 2.0, 1.5, 1.2, 0.8), (0, 1, 0, 1, 0)

    def failed(*rates):
        """Components 0 to 3 share a repairer, whose line lists the one in hand first."""

        def moves(state):
            line, alone = state
            yield (line, 1 - alone), repairs[4] if alone else rates[4]
            for i in set(range(4)) - set(line):
                yield ((*line[:1], *sorted((*line[1:], i), key=ranks.__getitem__)), alone), rates[i]
            if line:
                yield (line[1:], alone), repairs[line[0]]

        return Chain(((), 0), moves).mean(lambda state: len(state[0]) + state[1])

    laws = ([Exp(rate) for rate in rates] for rates in (failures, repairs))
    system = Reliability(*laws, 3, repairers=[1, 1], crews=[0, 0, 0, 0, 1], priorities=ranks)
    found = rg.steady_state(system, key=KEY, steps=4e6, measures="failed", wrt="lives")["failed"]
    assert system.is_indexed()
    assert_agrees(found, failed, *failures)


def test_clocks_that_outlive_the_run_are_scored_by_their_survival():
    series = Reliability([Weibull(2, 4)] * 6, Exp(1), works=6, repairers=0)
    options = {"time": 1, "replications": 1e6, "measures": "unreliability", "wrt": "lives[0].scale"}
    found = rg.finite_horizon(series, key=KEY, **options)["unreliability"]
    assert_agrees(found, lambda scale: 1 - np.exp(-5 / 16 - scale**-2), 4)


def test_short_repairs_after_very_long_lives_keep_their_digits():
    system = Reliability([Exp(1e-17)] * 5, Erlang(2, 2), works=5)
    found = rg.steady_state(system, key=KEY, steps=1e5, measures="failed", wrt=())["failed"]
    assert_close(found.value * 1e17, found.stderr * 1e17, 5)


def test_sums_too_large_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr("jaxregen._backends.native.kernel._MOST_GIB", 0.005)
    line = Network([Exp(2)] * 70, [Exp(1)] + [None] * 69, np.eye(70, k=1))
    with pytest.raises(rg.ArgumentError, match="name fewer with wrt= and measures="):
        rg.steady_state(line, key=KEY)


_set = jax.jit(lambda calendar, index, time, running: calendar.set(index, time, running))


@given(
    st.sampled_from([3, 11]),
    st.lists(st.tuples(st.integers(0, 10), st.integers(-3, 3), st.booleans()), min_size=1),
)
def test_a_calendar_finds_the_first_of_the_earliest(size, changes):
    calendar, times = Calendar.empty(size), np.full(size, np.inf)
    for index, time, running in changes:
        calendar = _set(calendar, index % size, float(time), running)
        times[index % size] = time if running else np.inf
    for origin, own in ((0, calendar), (2, calendar.shifted(2.0))):
        index, time = own.first()
        assert time == times.min() - origin
        assert time == np.inf or index == times.argmin()


@jax.jit
def _changed(lines, line, joins, place):
    lines, new = lines.new(joins)
    gone = lines.at(line, place)
    return lines.join(line, new, joins).leave(gone, ~joins).release(gone, ~joins), new


@given(st.lists(st.tuples(st.integers(0, 1), st.booleans(), st.integers(0, 5))))
def test_lines_keep_their_order_as_lists_do(changes):
    lines, lists = Lines.empty(2, 6), [[], []]
    for line, joins, place in changes:
        if (joins and sum(map(len, lists)) < 6) or (not joins and lists[line]):
            place = 0 if joins else place % len(lists[line])
            lines, new = _changed(lines, line, joins, place)
            assert not joins or int(new) not in lists[0] + lists[1]
            lists[line].append(int(new)) if joins else lists[line].pop(place)
    for line, own in enumerate(lists):
        link, found = lines.head(line), []
        while (link := int(lines.behind[link])) < 6:
            found.append(link)
        assert (found, lines.last(line)) == (own, own[-1] if own else 6)
