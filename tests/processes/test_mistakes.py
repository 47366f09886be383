"""A mistake gets a quick error in the user's own words."""

import math

import pytest
from processes.systems import system
from support import KEY

import jaxregen as rg
from jaxregen.laws import Bernoulli, Exponential, Normal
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
STAFF = {"nurse": 2, "doctor": 1, "chair": None}


def clinic(*steps, **options):
    return system(lambda _: {"patient": Arrivals(E(1.0), list(steps), **options)}, STAFF)


def always(customer, state):
    return state.time >= 0


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (Use("nurce", 1), "flow 'patient'.*no resource 'nurce'. Did you mean 'nurse'"),
        (Use(["nurse", 3], 1), "a need is a name"),
        (Use(AnyOf(), 1), "AnyOf needs at least one"),
        (Use({"nurse": 3}, 1, name="lift"), "'lift': a customer needs 3 of 'nurse'.*at most 2"),
        (Hold("doctor", Use("doctor", 1)), "1 of 'doctor' while it holds 1"),
        (Release("nurse"), "releases 'nurse', which it has not seized"),
        (Hold("nurse", Release("nurse")), "A Hold frees its own resource"),
        ([Seize("nurse"), Release({"nurse": 1})], "give it no amounts"),
        ([Seize("nurse"), Delay(1)], "leaves while it holds 'nurse'. Add Release"),
        (Batch(2, Seize("nurse")), "the batch ends while it holds 'nurse'"),
        (Parallel(Seize("nurse"), Delay(1), wait_for=1), "a branch ends while it holds 'nurse'"),
        (Parallel(Delay(1), wait_for=2), "cannot wait for 2"),
        (Hold("nurse", Batch(3, Delay(1))), "at most 2 customers.*a batch of 3 never fills"),
        (While(always, Delay(0)), "the loop takes no time"),
        (While(True, Delay(1)), "use a Population"),
        (Delay(-1), "must be finite and 0 or more, but it is -1"),
        (Delay(math.nan), "must be finite"),
        (Delay("long"), "must be a law, a number or a function"),
        (Delay(Normal(5, 1)), "least value must be 0 or more.*Truncated"),
        (Delay(E([1, 2])), "the law of one number"),
        (Delay(lambda customer: 1), "lambda customer, state"),
        (Delay(lambda c, s: [1, 2]), "must give one number"),
        (Delay(lambda c, s: 1 if s.busy["nurse"] else 2), "the time is traced by JAX.*jnp.where"),
        ([Set(size=1), Delay(lambda c, s: c.sise)], "no attribute 'sise'. Did you mean 'size'"),
        (Delay(lambda c, s: s.waiting["docter"]), "Did you mean 'doctor'"),
        (Delay(lambda c, s: s.part), "no Schedule"),
        (Set(arrived=0), "'arrived' cannot be set"),
        (If(E(1.0), []), "or a Bernoulli law"),
        (Chance(1.2, []), "must lie between 0 and 1"),
        (Choice([0.5, 0.4], [[], []]), "must sum to 1"),
        (Choice([0.5, 0.5], [[]]), "one entry for each of 1 branches"),
        (Use("nurse", {"nurse": 1}), "a dict of times needs AnyOf"),
        (Use(AnyOf("nurse", "doctor"), {"nurse": 1}), "one entry for each of its options"),
        (Use("nurse", 1, late=2), "Give it name="),
        (Use("nurse", 1, otherwise=[]), "never taken without `patience` or `room`"),
        (Use("nurse", 1, room=1.5), "`room` must be a whole number"),
        (Use("nurse", 1, speed=lambda c, s: 1), "lambda state"),
        (Use("chair", 1, setup=1), "a setup needs a resource with a finite capacity"),
        ([Hold("nurse", Delay(1)), Use("nurse", 1, preempts=True)], "no Use.*worse priority"),
        ([Use("nurse", 1, name="a"), Delay(1, name="a")], "a Use is also named 'a'"),
        ([Use("nurse", 1, name="a", late=k) for k in (1, 2)], "must have one `late`"),
        (Use, "each step must be a piece"),
    ],
)
def test_a_step_that_cannot_be_meant_is_refused_as_the_system_is_built(steps, words):
    with pytest.raises(rg.ArgumentError, match=words):
        clinic(steps)


@pytest.mark.parametrize(
    ("resource", "flow", "words"),
    [
        (Resource(1), Population(2, Set(a=1)), "'f' repeats steps that take no time"),
        (Resource(1), Arrivals(0, []), "gap of 'f' must be above 0"),
        (Resource(1), Arrivals(always, []), "gap of 'f' must be a law or a number"),
        (Resource(1), Arrivals(1, [], batch=0), "batch of 'f' must be a whole number"),
        (Resource(1), [Delay(1)], "`flows` must return a dict of Arrivals or Population"),
        (Resource(-1), Arrivals(1, []), "capacity of 'r' must be a whole number"),
        (Resource(None, Failures(1, 1)), Arrivals(1, []), "needs a finite capacity"),
        (3, Arrivals(1, []), "`resources` must return a dict of Resource"),
    ],
)
def test_so_is_such_a_flow_or_resource(resource, flow, words):
    with pytest.raises(rg.ArgumentError, match=words):
        system(lambda _: {"f": flow}, lambda _: {"r": resource})


def test_a_float_field_cannot_decide_the_structure():
    model = system(lambda s: {"f": Arrivals(1, [])}, lambda s: {"r": Resource(s.count)}, count=2.0)
    with pytest.raises(rg.ArgumentError, match=r"capacity of 'r'.*Declare that field as `int`"):
        rg.steady_state(model, key=KEY)
    model = system(lambda s: {"f": Arrivals(1, Delay(1 if s.rate > 0 else 2))}, rate=1.0)
    with pytest.raises(rg.ModelError, match="float fields of Shop are traced"):
        rg.steady_state(model, key=KEY)


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (Use("doctor", E(0.8)), "for 'doctor' at 1.25 times"),
        (Chance(0.5, Hold("nurse", [Delay(4), Use("chair", 1)])), "for 'nurse' at 1.25 times"),
        ([Seize("doctor"), Delay(1.5), Release("doctor"), Delay(9)], "'doctor' at 1.50 times"),
        (While(Bernoulli(0.75), Use("nurse", 1)), "'nurse' at 1.50 times"),
        (Use(AnyOf("nurse", "doctor"), 3.6), "'nurse' and 'doctor' at 1.20 times"),
        (Batch(4, Parallel(Use("doctor", 5), Delay(1))), "'doctor' at 1.25 times"),
    ],
)
def test_an_overloaded_resource_is_named_before_any_run(steps, words):
    with pytest.raises(rg.UnstableError, match=words):
        rg.steady_state(clinic(steps), key=KEY)


def test_failures_and_shifts_lower_the_capacity():
    flows = lambda _: {"job": Arrivals(E(1.0), Use("mill", E(1.1)))}  # noqa: E731
    for mill in Resource(1, Failures(E(1.0), 0.25)), Resource(Schedule([1, 0], [16, 24])):
        with pytest.raises(rg.UnstableError, match=r"'mill' at 1\.[123]\d times"):
            rg.steady_state(system(flows, lambda _, mill=mill: {"mill": mill}), key=KEY)


@pytest.mark.parametrize(
    "steps",
    [
        Use("doctor", 5, patience=1),
        [Use("nurse", 5, room=0), Use("doctor", 2)],
        Within(1, Use("doctor", 5)),
        Parallel(Use("doctor", 5), Delay(1), wait_for=1),
        If(always, [], Use("doctor", 5)),
        [Seize("doctor"), Chance(1, Release("doctor")), Delay(5)],
    ],
)
def test_work_that_need_not_be_done_is_no_overload(steps):
    assert clinic(steps).traffic_intensity().max() < 1


def test_a_day_has_no_steady_state():
    with pytest.raises(rg.UnstableError, match="nobody of the flow 'patient' comes after"):
        rg.steady_state(clinic(Delay(1), until=5), key=KEY)


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ([Chance(0.5, Seize("chair")), Release("chair")], "releases 'chair', which it has not"),
        (Chance(0.5, Seize("chair")), "leaves while it holds 'chair'"),
        (While(always, Set(a=1)), "'patient', a While loop keeps turning while no time passes"),
        (Delay(lambda c, s: 5 - s.time, name="nap"), "'nap': the time must be finite and not neg"),
    ],
)
def test_what_only_some_customers_do_wrong_stops_the_run(steps, words):
    with pytest.raises(rg.ModelError, match=words):
        rg.sample_path(clinic(steps), key=KEY, time=100)


def test_a_deadlock_names_who_holds_what_and_who_waits_for_what():
    def flows(_):
        return {
            "surgery": Arrivals(E(0.2), Hold("doctor", [Delay(1), Use("nurse", 1, name="prep")])),
            "ward": Arrivals(E(0.2), Hold("nurse", [Delay(1), Use("doctor", 1, name="round")])),
        }

    words = (
        "deadlock: customers of 'surgery' hold 'doctor' and wait for 'nurse' at the step 'prep'; "
        "customers of 'ward' hold 'nurse' and wait for 'doctor' at the step 'round'"
    )
    with pytest.raises(rg.ModelError, match=words):
        rg.steady_state(system(flows, STAFF), key=KEY, wrt=[])


def test_a_cycle_of_waits_that_cannot_close_is_no_deadlock():
    """Two members cannot hold both nurses and the doctor."""

    def flows(_):
        return {
            "surgery": Population(1, Hold("doctor", [Delay(E(1.0)), Use("nurse", E(1.0))])),
            "ward": Population(1, Hold("nurse", [Delay(E(1.0)), Use("doctor", E(1.0))])),
        }

    assert len(rg.sample_path(system(flows, STAFF), key=KEY, time=500)) > 500


def test_a_last_batch_that_cannot_fill_is_named():
    model = clinic(Batch(5, Delay(1), name="tour"), until=7)
    with pytest.raises(rg.ModelError, match=r"a batch that cannot fill \('tour'\)"):
        rg.finite_horizon(model, key=KEY, until="emptied", replications=100)


def test_arrays_grow_so_that_no_customer_is_dropped():
    model = system(lambda _: {"crowd": Arrivals(1, Delay(2.5), batch=400)})
    table = rg.sample_path(model, key=KEY, time=4).to_pandas()
    assert len(table) == 1600 and list(table.outcome).count("completed") == 400
    assert set(table.ended.dropna()) == {3.5}
