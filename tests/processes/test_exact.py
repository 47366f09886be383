"""Each piece, in values and gradients, against an exact Markov chain or a formula."""

import math

import jax
import numpy as np
import pytest
from chains import Chain, assert_agrees
from processes.systems import system
from scipy.linalg import expm
from support import KEY, assert_close

import jaxregen as rg
from jaxregen.laws import Bernoulli, Categorical, Exponential, Gamma, Geometric
from jaxregen.processes import (
    AnyOf,
    Arrivals,
    Batch,
    Chance,
    Choice,
    Delay,
    Failures,
    Hold,
    If,
    Parallel,
    Population,
    Release,
    Resource,
    Schedule,
    Seize,
    Set,
    Use,
    While,
    Within,
)

E = Exponential


def agrees(model, exact, method, steps=6e6, estimator="regenerative", horizon=None, **more):
    """`exact` takes the model's parameters, and gives measures by name."""
    point = [float(leaf) for leaf in jax.tree.leaves(model) if isinstance(leaf, float)]
    options = {"key": KEY, "measures": list(exact(*point))}
    if horizon:
        result = rg.finite_horizon(model, **horizon, **options)
    else:
        result = rg.steady_state(model, steps=steps, estimator=estimator, **options, **more)
    for name in options["measures"]:
        assert_agrees(result[name], lambda *x, name=name: exact(*x)[name], *point)
        assert set(jax.tree.leaves(result[name].method)) <= set(method.split()), name
    return result


def test_servers_with_room_and_patience():
    def flows(s):
        call = Use("agent", E(s.service), name="call", room=3, patience=E(s.patience), late=0)
        return {"caller": Arrivals(E(s.rate), call)}

    def exact(rate, service, patience):
        def moves(n):
            yield min(n + 1, 5), rate, "lost" if n == 5 else "waits" if n > 1 else ""
            yield n - 1, min(n, 2) * service, "served"
            yield n - 1, max(n - 2, 0) * patience, "left"

        chain = Chain(0, moves)
        queue, lost = chain.mean(lambda n: max(n - 2, 0)), chain.rate("lost")
        return {
            "wait/call": queue / (rate - lost),
            "loss/call": lost / rate,
            "abandonment/call": chain.rate("left") / rate,
            "late/call": chain.rate("waits") / rate,
            "service_level/call": 1 / (1 + chain.rate("waits") / rate / chain.law[:2].sum()),
            "queue/agent": queue,
            "utilization/agent": chain.mean(lambda n: min(n, 2) / 2),
            "throughput/caller": chain.rate("served"),
            "sojourn/caller": chain.mean(lambda n: n) / rate,
        }

    agrees(system(flows, {"agent": 2}, rate=2.2, service=1.0, patience=0.5), exact, "lr phantom")


def test_a_room_that_is_held_over_two_uses_of_one_nurse_has_no_ipa():
    def flows(s):
        visit = [Use("nurse", E(s.exam)), Chance(s.treated, Use("nurse", E(1.5), priority=-1))]
        return {"patient": Arrivals(E(0.6), Hold("room", visit, name="admission"))}

    def exact(exam, treated):
        def moves(state):
            """A nurse who is freed goes to one who waits, before the next request is made."""
            n, nurse, second = state
            yield (min(n + 1, 60), nurse or "exam", second), 0.6
            if nurse:
                rate, goes_on = (exam, treated) if nurse == "exam" else (1.5, 0)
                waits = "treat" if second else "exam"
                yield (n - 1, waits if n > 1 else None, False), rate * (1 - goes_on)
                yield (n, waits, True) if n > 1 else (n, "treat", False), rate * goes_on

        chain = Chain((0, None, False), moves)
        return {
            "wait/admission": chain.mean(lambda s: max(s[0] - 2, 0)) / 0.6,
            "utilization/room": chain.mean(lambda s: min(s[0], 2) / 2),
        }

    model = system(flows, {"room": 2, "nurse": 1}, exam=2.0, treated=0.5)
    agrees(model, exact, "lr phantom", steps=1.2e7)


def test_a_jackson_network_gets_ipa_for_its_rates_and_the_score_for_its_chances():
    def flows(s):
        rework = While(Bernoulli(s.again), Use("b", E(s.second), name="rework"))
        route = Choice([0.5, 0.25, 0.25], [rework, Delay(Gamma(2.0, 0.5)), []])
        return {"job": Arrivals(E(s.rate), [Use("a", E(2.0)), route])}

    def exact(rate, second, again):
        wait = 1 / (second - (flow := rate * 0.5 * again / (1 - again)))
        whole = 1 / (2 - rate) + flow / rate * wait + 0.25
        return {"sojourn/job": whole, "wait/rework": wait - 1 / second}

    model = system(flows, {"a": 1, "b": 1}, rate=0.8, second=1.5, again=0.5)
    method = agrees(model, exact, "ipa lr phantom", steps=1.5e7)["sojourn/job"].method
    assert (method.rate, method.second) == ("ipa", "ipa") and method.again != "ipa"


def test_a_closed_line_with_blocking_gets_ipa():
    def flows(s):
        first = [Seize("a"), Delay(E(s.first)), Seize("b"), Release("a")]
        return {"pallet": Population(3, [Delay(E(s.back)), first, Delay(E(1.0)), Release("b")])}

    def exact(back, first):
        def moves(state):
            """The numbers before the first machine or at work on it, and past its work."""
            one, two = state
            yield (one + 1, two), (3 - one - two) * back
            yield (one - 1, two + 1), first * (one > 0 and two < 2)
            yield (one, two - 1), 1.0 * (two > 0), "done"

        chain = Chain((0, 0), moves)
        held = chain.mean(lambda s: s[0] > 0 or s[1] == 2)
        return {"throughput/pallet": chain.rate("done"), "utilization/a": held}

    agrees(system(flows, {"a": 1, "b": 1}, back=0.5, first=1.5), exact, "ipa", steps=2e6)


def test_preemption_and_priorities_by_attribute():
    """One class interrupts the rest, whose order among themselves leaves their mean wait alone."""

    def flows(s):
        return {
            "high": Arrivals(E(s.high), Use("one", E(2.0), priority=0, preempts=True)),
            "rest": Arrivals(
                E(s.rest),
                [
                    Set(kind=Bernoulli(0.5)),
                    Use("one", E(2.0), priority=lambda c, _: 1 + c.kind, name="rest"),
                ],
            ),
        }

    def exact(high, rest):
        whole = (high + rest) / (2 - high - rest)
        first = high / (2 - high)
        return {"number/high": first, "wait/rest": (whole - first) / rest - 0.5}

    agrees(system(flows, {"one": 1}, high=0.4, rest=0.6), exact, "lr phantom", steps=1.2e7)


def test_a_choice_of_resources_and_several_at_once():
    def flows(s):
        times = {"a": E(s.fast), "b": E(1.0)}
        return {
            "small": Arrivals(E(s.small), Use(AnyOf("a", "b"), times, room=0, name="small")),
            "large": Arrivals(E(0.7), Use({"a": 1, "b": 2}, E(1.0), room=0, name="large")),
        }

    def exact(small, fast):
        def moves(state):
            a, b, large = state
            free_a, free_b = 2 - a - large, 3 - b - 2 * large
            taken = (a + 1, b, large) if free_a else (a, b + 1, large) if free_b else state
            yield taken, small, "small" * (taken == state)
            fits = free_a > 0 and free_b > 1
            yield (a, b, large + fits), 0.7, "large" * (not fits)
            yield from [((a - 1, b, large), a * fast), ((a, b - 1, large), b), ((a, b, 0), large)]

        chain = Chain((0, 0, 0), moves)
        return {
            "loss/small": chain.rate("small") / small,
            "loss/large": chain.rate("large") / 0.7,
            "utilization/b": chain.mean(lambda s: s[1] + 2 * s[2]) / 3,
        }

    agrees(system(flows, {"a": 2, "b": 3}, small=3.0, fast=1.5), exact, "lr phantom")


@pytest.mark.parametrize("while_busy", [False, pytest.param(True, marks=pytest.mark.study)])
def test_failures(while_busy):
    def resources(s):
        return {"machine": Resource(1, Failures(E(s.fails), E(s.repairs), while_busy))}

    def exact(fails, repairs):
        def moves(state):
            n, up = state
            yield (min(n + 1, 80), up), 0.5
            yield (n - 1, up), 2.0 * (up and n > 0)
            yield (n, not up), fails * (n > 0 or not while_busy) if up else repairs

        chain = Chain((0, True), moves)
        return {
            "number/job": chain.mean(lambda s: s[0]),
            "availability/machine": chain.mean(lambda s: s[1]),
        }

    flows = lambda s: {"job": Arrivals(E(0.5), Use("machine", E(2.0)))}  # noqa: E731
    agrees(system(flows, resources, fails=0.6, repairs=1.5), exact, "lr phantom")


def test_setups_on_a_machine_that_fails_only_while_busy():
    """One job takes two steps in turn, so that the second always needs a setup, and the first does
    unless the last round skipped the second."""

    def resources(s):
        return {"machine": Resource(1, Failures(E(s.fails), 0.5, while_busy=True))}

    def flows(s):
        one, two = (Use("machine", 1, setup=E(s.setups), name=name) for name in ("one", "two"))
        return {"job": Population(1, [Delay(E(1.0)), one, Chance(s.both, two)])}

    def exact(fails, setups, both):
        return {"sojourn/job": 1 + (1 + both * (1 + 2 / setups)) * (1 + fails * 0.5)}

    model = system(flows, resources, fails=1.0, setups=1.0, both=0.5)
    agrees(model, exact, "lr-window phantom", steps=1.2e7, estimator="auto", batch_steps=128)


def test_a_fork_and_join_of_two_queues():
    """Flatto and Hahn (1984), as Nelson and Tantawi (1988) give it."""

    def flows(s):
        return {"job": Arrivals(E(s.rate), Parallel(Use("a", E(s.speed)), Use("b", E(s.speed))))}

    def exact(rate, speed):
        return {"sojourn/job": (12 - rate / speed) / 8 / (speed - rate)}

    agrees(system(flows, {"a": 1, "b": 1}, rate=0.4, speed=1.0), exact, "lr phantom", steps=1e7)


def test_races_deadlines_retries_and_times_that_attributes_decide():
    def flows(s):
        race = Parallel(*[Delay(E(s.racer))] * 3, wait_for=2)
        retry = Set(tries=lambda c, _: c.tries + 1)
        attempt = Within(E(s.limit), [Delay(Gamma(2.0, 0.5)), Set(tries=2)], retry, name="try")
        sized = Delay(lambda c, _: E(s.racer / (1 + c.size)))
        steps = [Set(size=Categorical([0.5, 0.0, 0.5])), If(lambda c, _: c.size, sized, race)]
        return {"job": Arrivals(E(0.2), [steps, While(lambda c, _: c.tries < 2, attempt)])}

    def exact(racer, limit):
        missed = 1 - (2 / (2 + limit)) ** 2
        first = (3 / racer + (1 / 3 + 1 / 2) / racer) / 2
        return {"sojourn/job": first + missed / limit * (1 + missed), "abandonment/try": missed}

    agrees(system(flows, racer=2.0, limit=1.5), exact, "lr phantom", steps=1.2e7)


def test_an_oven_that_starts_when_full_or_at_a_timeout():
    def flows(s):
        bake = Batch(3, Use("oven", E(1.0), name="bake"), timeout=E(s.timeout), name="fill")
        return {"loaf": Arrivals(E(s.rate), bake)}

    def exact(rate, timeout):
        def moves(state):
            n, batches = state
            more = 0, min(batches + 1, 60)
            yield (more if n == 2 else (n + 1, batches)), rate, "starts" * (n == 2)
            yield more, timeout * (n > 0), "starts"
            yield (n, batches - 1), 1.0 * (batches > 0)

        chain = Chain((0, 0), moves)
        return {
            "wait/fill": chain.mean(lambda s: s[0]) / rate,
            "utilization/oven": chain.rate("starts"),
            "wait/bake": chain.mean(lambda s: max(s[1] - 1, 0)) / chain.rate("starts"),
        }

    agrees(system(flows, {"oven": 1}, rate=0.8, timeout=0.7), exact, "lr phantom", steps=1.5e7)


def test_work_that_slows_with_the_load_is_insensitive_to_its_law():
    """A symmetric queue (Kelly 1979) with batches of at most four."""

    def flows(s):
        speed = lambda state: 1 / (0.5 + 0.5 * state.busy["slot"])  # noqa: E731
        work = Use("slot", Gamma(2.0, s.scale), speed=speed, room=0, name="work")
        return {"job": Arrivals(E(s.rate), work)}

    def exact(rate, scale):
        weights = np.cumprod([1, *(rate * 2 * scale * (1 + n) / 2 / n for n in range(1, 5))])
        law = weights / weights.sum()
        return {"loss/work": law[-1], "number/job": law @ np.arange(5)}

    agrees(system(flows, {"slot": 4}, rate=1.5, scale=0.5), exact, "lr phantom", steps=4e6)


def test_groups_of_a_random_size_whose_draws_belong_to_the_next_cycle():
    def flows(s):
        return {"job": Arrivals(E(s.rate), Use("one", E(2.0)), batch=Geometric(s.last))}

    def exact(rate, last):
        load = rate / last / 2
        return {"number/job": load / (1 - load) / last}

    result = agrees(system(flows, {"one": 1}, rate=0.4, last=0.5), exact, "ipa lr phantom")
    assert result["number/job"].method.rate == "ipa"


def test_a_day_with_a_random_busyness_that_runs_until_the_last_has_left():
    def flows(s, busyness):
        rates = Schedule([s.early * busyness, 0, 1.0 * busyness], ends=[2, 3, 6])
        return {"guest": Arrivals(rates, Use("seat", E(s.leaves), name="meal"), until=5, late=1)}

    def exact(early, leaves, mean):
        return {
            "arrived/guest": mean * (2 * early + 2),
            "finished_sojourn/guest": 1 / leaves,
            "late/guest": math.exp(-leaves),
        }

    per_run = lambda s: {"busyness": Gamma(4.0, s.mean / 4)}  # noqa: E731
    model = system(flows, {"seat": None}, per_run, early=1.5, leaves=1.0, mean=1.0)
    agrees(model, exact, "lr phantom", horizon={"until": "emptied", "replications": 3e5})


def test_shifts_and_rates_by_part_of_the_period():
    """The chain is solved over one period, until its law repeats."""

    def flows(s):
        call = Use("agent", E(s.service), room=0, name="call")
        return {"caller": Arrivals(Schedule([s.busy, 1.0], ends=[1, 3]), call)}

    def exact(busy, service):

        blocks = []
        for rate, agents, length in ((busy, 2, 1), (1.0, 1, 2)):
            rates = np.diag([rate, rate * (agents > 1)], 1) + np.diag([service, 2 * service], -1)
            rates -= np.diag(rates.sum(axis=1))
            blocks.append(expm(length * np.block([[rates, np.eye(3)], [np.zeros((3, 6))]]))[:3])
        law = np.linalg.matrix_power(blocks[0][:, :3] @ blocks[1][:, :3], 200)[0]
        shares = law @ blocks[0][:, 3:], law @ blocks[0][:, :3] @ blocks[1][:, 3:] / 2
        return {
            "loss_by_part/call": [shares[0][2], shares[1][1:].sum()],
            "utilization_by_part/agent": [shares[0] @ [0, 0.5, 1], shares[1] @ [0, 1, 2]],
        }

    model = system(flows, {"agent": Schedule([2, 1], ends=[1, 3])}, busy=3.0, service=1.0)
    agrees(model, exact, "lr phantom")


def test_a_fixed_time_that_is_a_parameter():
    flows = lambda s: {"job": Arrivals(E(0.5), Use("one", s.time, name="job"))}  # noqa: E731
    exact = lambda time: {"wait/job": 0.5 * time**2 / 2 / (1 - 0.5 * time)}  # noqa: E731
    agrees(system(flows, {"one": 1}, time=1.0), exact, "ipa", steps=1e6)


def test_quantiles_of_a_wait_and_of_the_time_through_a_flow():
    flows = lambda s: {"job": Arrivals(E(0.5), Use("one", E(s.speed), name="job"))}  # noqa: E731
    model = system(flows, {"one": 1}, speed=1.0)
    for name, exact, slope in (("wait", math.log(5), -1.0), ("sojourn", math.log(10), 0.0)):
        found = rg.quantile(model, f"{name}/job", 0.9, key=KEY, steps=1e7)
        assert_close(found.value, found.stderr, exact / 0.5)
        assert_close(found.grad.speed, found.grad_stderr.speed, slope / 0.5 - exact / 0.25)


@pytest.mark.parametrize("method", ["phantom", pytest.param("fd", marks=pytest.mark.study)])
@pytest.mark.filterwarnings("ignore:Finite differences")
def test_other_methods_see_the_times_of_single_customers(method):
    """Two copies of a path with the same numbers in line may still differ in who is late."""

    def flows(s):
        return {"job": Arrivals(E(s.rate), Use("one", E(s.speed), room=1), late=1)}

    def exact(rate, speed):
        idle, busy = np.array([1, rate / speed]) / (1 + rate / speed + (rate / speed) ** 2)
        return (idle + busy * (1 + speed)) * math.exp(-speed)

    model = system(flows, {"one": 1}, rate=1.0, speed=1.5)
    steps = 2e6 if method == "phantom" else 2e7
    result = rg.steady_state(model, key=KEY, steps=steps, measures="late/job", method=method)
    assert_agrees(result["late/job"], exact, 1.0, 1.5, method=method)


@pytest.mark.study
def test_a_fixed_deadline_that_is_a_parameter_has_an_unbiased_derivative():
    """A server that nobody waits for: Erlang's loss formula holds for any law of its time."""

    def flows(s):
        return {"job": Arrivals(E(1.0), Within(s.limit, Use("one", E(1.0), room=0, name="job")))}

    def exact(limit):
        return {"loss/job": 1 - 1 / (2 - math.exp(-limit))}

    agrees(system(flows, {"one": 1}, limit=0.7), exact, "lr")
