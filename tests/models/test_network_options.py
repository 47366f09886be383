"""Each pair of a network's options is honoured or refused.

The options all meet at station 1, which station 0 feeds and which feeds station 2. Times are fixed
and never tie, so that most paths must agree with a plain simulation to the last digits.
"""

import itertools

import numpy as np
import pytest
from models.plain_network import simulate
from support import KEY, assert_close, erlang_c_wait

import jaxregen as rg
from jaxregen.laws import Deterministic, Exponential
from jaxregen.models import Fork, Greedy, Network, Queue, Schedule

HORIZON = 40.0
TO = np.eye(5)[:, :4].tolist()


def longest_line_first(number):
    return number * np.array([[1.0, 1.3]])


def by_length(number):
    return (np.arange(5) == 2 + (number[1] % 3 == 1)) * 1.0


def at_1(value, others=None):
    return [others, value, others, others]


PRIORITIES, POLICY = {"priorities": {"a": 1, "b": 0}}, {"scheduling": Greedy(longest_line_first)}
PREEMPTIVE = {("preemptive", 1): True}
#: What each option sets: a whole argument, or its entry for a station.
OPTIONS = {
    "servers": {("servers", 1): 2},
    "shifts": {("servers", 1): Schedule([2, 0, 1], [2.9, 4.1, 7.3])},
    "unlimited shift": {("servers", 1): Schedule([1, None], [5.3, 6.1])},
    "room": {("room", 1): 4, ("when_full", 1): "lose"},
    "blocks": {("room", 1): 4, ("when_full", 1): "block"},
    "blocked": {("room", 2): 1, ("when_full", 2): "block"},
    "priorities": PRIORITIES | {("preemptive", 1): False},
    "preemptive priorities": PRIORITIES | PREEMPTIVE,
    "scheduling": POLICY | {("preemptive", 1): False},
    "preemptive scheduling": POLICY | PREEMPTIVE,
    "lcfs": {("discipline", 1): "lcfs"},
    "preemptive lcfs": {("discipline", 1): "lcfs", "priorities": None, "scheduling": None}
    | PREEMPTIVE,
    "random": {("discipline", 1): "random"},
    "ps": {("discipline", 1): "ps"},
    "patience": {("patience", 1): 1.7183},
    "class_changes": {("class_changes", 1): {"a": {"b": 1}}},
    "population": {"population": {"a": [1, 2, 0, 0], "b": [0, 1, 1, 0]}},
    "overflow": {"overflow": 3},
    "batches": {("batches", 1): 2},
    "balking": {("balking", 1): lambda number: (number == 3) * 1.0},
    "late": {("late", 1): 0.8},
    "rates": {"rates": Schedule([0.5, 0.1], [3.65, 7.3])},
    "rule": {("routing", 1): by_length},
    "forks": {("routing", 1): Fork([2, 3])},
    "joins": {("routing", 0): Fork([3, 3], join=1), ("routing", 3): TO[1]},
    "branch": {("routing", 0): Fork([1, 3], join=2), ("routing", 3): TO[2], "outside": False},
}
REFUSED = {
    "ps": "priorities, preemptive priorities, scheduling, preemptive scheduling, shifts, "
    "unlimited shift, patience, late, blocked",
    "preemptive lcfs": "shifts, unlimited shift, patience, late, blocked",
    "preemptive priorities": "shifts, unlimited shift, late, preemptive scheduling",
    "preemptive scheduling": "servers, shifts, unlimited shift, patience, late, blocked, rates",
    "scheduling": "priorities",
    "branch": "room, blocks, blocked, patience, class_changes, population, batches, balking, "
    "rates, rule, forks",
    "forks": "blocked, population, joins",
    "joins": "blocks, rule",
}
REFUSED = {frozenset((a, b)) for a, others in REFUSED.items() for b in others.split(", ")}


def arguments_of(names, exponential=False):
    """None if two of the options give one argument different values."""
    given = {}
    for key, value in (item for name in names for item in OPTIONS[name].items()):
        if given.setdefault(key, value) != value:
            return None

    def laws(*means):
        law = (lambda mean: Exponential(1 / mean)) if exponential else Deterministic
        return [mean and law(mean) for mean in means]

    outside = given.pop("outside", True) or None
    found = {
        "services": {
            "a": laws(0.41421, 1.14159, 1.23607, 0.30277),
            "b": laws(0.64575, 0.73205, 0.91294, 0.44949),
        },
        "arrivals": {
            "a": laws(2.71828, outside and 5.47723, None, None),
            "b": laws(3.16228, outside and 4.35890, None, None),
        },
        "routing": [TO[1], TO[2], TO[4], TO[4]],
        "population": {"a": [0] * 4, "b": [0] * 4},
        **dict.fromkeys(("priorities", "scheduling", "overflow")),
    }
    lists = dict.fromkeys(("room", "patience", "class_changes", "batches", "balking", "late"))
    lists |= {"servers": 1, "preemptive": False, "discipline": "fcfs", "when_full": "lose"}
    found |= {name: [value] * 4 for name, value in lists.items()}
    found["arrivals"]["b"][1] = given.pop("rates", found["arrivals"]["b"][1])
    for key, value in given.items():
        if isinstance(key, str):
            found[key] = value
        else:
            found[key[0]][key[1]] = value
    found["patience"] = laws(*found["patience"])
    return found


PAIRS = [pair for pair in itertools.combinations(OPTIONS, 2) if arguments_of(pair)]
ALLOWED = [pair for pair in PAIRS if frozenset(pair) not in REFUSED]
#: Between them they have every pair that is allowed. The quick ones run by default.
QUICK = [
    "room, preemptive scheduling, lcfs, class_changes, population, overflow, batches, balking, "
    "joins",
    "shifts, scheduling, lcfs, overflow, late, branch",
    "servers, blocks, lcfs, preemptive lcfs, class_changes, population, overflow, batches, "
    "balking, rates, rule",
]
OTHERS = [
    "servers, blocks, preemptive priorities, lcfs, patience, class_changes, overflow, batches, "
    "balking, rates, forks",
    "shifts, blocks, blocked, scheduling, random, patience, class_changes, population, batches,"
    " balking, late, rates, rule",
    "servers, blocks, ps, class_changes, population, overflow, batches, balking, rates, rule",
    "unlimited shift, room, blocked, priorities, random, patience, class_changes, population, "
    "overflow, batches, balking, late, rates, rule",
    "blocks, preemptive scheduling, random, rule",
    "servers, room, blocked, scheduling, random, patience, population, late, rates, joins",
    "room, preemptive scheduling, random, forks",
    "unlimited shift, blocks, scheduling, lcfs, late, forks",
    "shifts, room, priorities, lcfs, forks",
    "servers, preemptive priorities, random, branch",
    "room, blocked, preemptive priorities, lcfs, population, rule",
    "room, preemptive lcfs, joins",
    "room, ps, forks",
    "unlimited shift, priorities, branch",
    "unlimited shift, priorities, joins",
    "preemptive lcfs, forks",
    "servers, blocks, priorities",
    "preemptive scheduling, branch",
    "preemptive lcfs, branch",
    "ps, joins",
    "ps, branch",
    "shifts, joins",
    "preemptive priorities, joins",
]
MIXES = [mix.split(", ") for mix in QUICK + OTHERS]
study = pytest.mark.study


def is_refused(names, exponential=False):
    try:
        Network(**arguments_of(names, exponential))
    except rg.ArgumentError:
        return True
    return False


def assert_honoured(names, exponential=False, replications=100):
    arguments = arguments_of(names, exponential)
    truths = simulate(arguments, HORIZON, replications)
    options = {"time": HORIZON, "replications": 2048, "wrt": (), "controls": False}
    result = rg.finite_horizon(Network(**arguments), key=KEY, **options)
    for name, (truth, error) in truths.items():
        value, own = (result[name].value, result[name].stderr) if name in result else (0, 0)
        limit = 4 * np.hypot(error, own) + 1e-7
        assert np.all(np.abs(value - truth) <= limit), (name, value, truth, limit)


quiet = pytest.mark.filterwarnings("ignore::jaxregen.JaxregenWarning")


def test_the_pairs_that_are_refused_are_those_listed():
    assert {frozenset(pair) for pair in PAIRS if is_refused(pair)} == REFUSED


def test_the_mixes_have_every_other_pair():
    assert [pair for pair in ALLOWED if not any(set(pair) <= set(mix) for mix in MIXES)] == []


@quiet
@pytest.mark.parametrize(
    "names",
    [*MIXES[: len(QUICK)], *(pytest.param(mix, marks=study) for mix in MIXES[len(QUICK) :])],
    ids="+".join,
)
def test_a_mix_of_options_is_honoured(names):
    assert_honoured(names)


@quiet
@pytest.mark.study
@pytest.mark.parametrize("names", MIXES, ids="+".join)
def test_and_with_exponential_times(names):
    assert_honoured(names, exponential=True, replications=1000)


@quiet
@pytest.mark.study
@pytest.mark.parametrize("names", ALLOWED, ids="+".join)
def test_each_pair_alone_is_honoured(names):
    assert_honoured(names, replications=1000)


ONE, E = ([Exponential(1)], [Exponential(0.5)]), Exponential(1)
LINE = ([E, E], [Exponential(0.5), None], np.eye(2, k=1))
CLASSES = ({"a": [E], "b": [E]}, {"a": [Exponential(0.5)]})


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (ONE, {"preemptive": True}, "preemptive has no effect"),
        (ONE, {"preemptive": True, "discipline": "random"}, "preemptive has no effect"),
        (ONE, {"priorities": 1}, "priorities has no effect"),
        (ONE, {"room": 2, "when_full": "block"}, '"block" has no effect'),
        (LINE, {"when_full": "block"}, '"block" has no effect'),
        (LINE[:2], {"patience": [None, E]}, "patience has no effect"),
        (LINE[:2], {"late": [None, 1]}, "late has no effect"),
        (CLASSES, {"batches": {"b": 2}}, r"batches\['b'\] has no effect"),
        (CLASSES, {"scheduling": longest_line_first}, "scheduling has no effect"),
    ],
)
def test_an_option_with_nothing_to_act_on_says_so(network, options, message):
    with pytest.warns(rg.JaxregenWarning, match=message):
        Network(*network, **options)


@pytest.mark.parametrize("servers", [3, 12, 50], ids=["few", "in a vector", "in a tournament"])
def test_a_queue_honours_wait_over_with_any_number_of_servers(servers):
    """In M/M/c a wait that is not 0 is exponential, at the rate of the spare capacity."""
    spare = servers**0.5 / 2
    queue = Queue(Exponential(servers - spare), E, servers, wait_over=[0, 0.1])
    found = rg.steady_state(queue, key=KEY, steps=1e7, measures="wait_over", wrt=())["wait_over"]
    delayed = erlang_c_wait(servers - spare, 1.0, servers) * spare
    assert_close(found.value, found.stderr, delayed * np.exp([0, -0.1 * spare]))


def test_the_end_of_a_shift_cannot_be_made_to_interrupt():
    with pytest.raises(rg.ArgumentError, match="shift never interrupts"):
        Network(*ONE, servers=Schedule([2, 1], [1, 2]), preemptive=True)
