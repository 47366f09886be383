"""Whatever `reviewing.doubts` finds in a final run, each entry point shows."""

import json

import numpy as np
import pytest
from support import KEY, mm1

import jaxregen as rg
from jaxregen._cli import main
from jaxregen._driver import batch_length, reviewing
from jaxregen._statistics.findings import Doubt

DOUBT = "The score is off centre."


@pytest.fixture
def doubted(monkeypatch):
    finding = Doubt("score", DOUBT, "Run longer.")
    monkeypatch.setattr(reviewing, "doubts", lambda run, sample: [finding])


def tune(**options):
    def cost(model, means):
        return means["sojourn"] + 9 * model.service.rate

    return rg.minimize(cost, mm1(1.0, 9.0), key=KEY, wrt="service.rate", steps=2e6, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda: rg.quantile(mm1(), "wait", 0.95, key=KEY, steps=2e5),
        lambda: rg.sweep(mm1(), {"gap.rate": [0.3, 0.5]}, key=KEY, steps=2e5, measures="wait"),
        tune,
    ],
    ids=["quantile", "sweep", "minimize"],
)
def test_a_doubt_is_a_warning_and_is_in_the_result(doubted, call):
    with pytest.warns(rg.JaxregenWarning, match=DOUBT):
        result = call()
    assert DOUBT in result.warnings[0] and DOUBT in str(result) and DOUBT in result.to_json()


@pytest.mark.parametrize(
    "call",
    [
        lambda: rg.quantile(mm1(0.3), "wait", 0.9, key=KEY, steps=1e6, estimator="batch-means"),
        pytest.param(lambda: tune(estimator="batch-means"), marks=pytest.mark.study),
        pytest.param(
            lambda: rg.sweep([mm1(30.0, servers=40)], key=KEY, steps=1e5, measures="wait", wrt=()),
            marks=pytest.mark.study,
        ),
    ],
    ids=["quantile", "minimize", "sweep"],
)
def test_batches_that_prove_short_are_lengthened_twice_and_then_doubted(monkeypatch, call):
    lengths = []

    def short(run, sample):
        lengths.append(run.values.data[-1])
        return [Doubt("warm-up", "Early batches differ.", "Lengthen them.")]

    monkeypatch.setattr(reviewing, "doubts", short)
    with pytest.warns(rg.JaxregenWarning, match="Early batches differ"):
        call()
    assert lengths[1] >= 4 * lengths[0] and lengths[2] >= 4 * lengths[1] and len(lengths) == 3


@pytest.mark.study
def test_the_command_line_notes_a_doubt_about_each_run(doubted, capsys):
    main(["tune", "--no-cache", "--json", "--period", "4h"])
    notes = [note for note in json.loads(capsys.readouterr().out)["notes"] if DOUBT in note]
    for start in (DOUBT, "With ", "At the best speed", "In the range", "By period"):
        assert any(note.startswith(start) for note in notes), start
    main(["tune", "--no-cache"])
    assert f"Warning: {DOUBT}" in capsys.readouterr().out


@pytest.mark.study
def test_batches_lengthen_for_an_optimum_that_settles_slowly(monkeypatch):
    """The load goes from 0.11 to 0.75, where the queue remembers far longer."""
    lengths, doubts = [], reviewing.doubts

    def spy(run, sample):
        lengths.append((run.values.data[-1], batch_length.pilot(run.plan, run.values, KEY)[0]))
        return doubts(run, sample)

    monkeypatch.setattr(reviewing, "doubts", spy)
    best = tune(estimator="batch-means", method="lr")
    (first, _), (used, needed) = lengths[0], lengths[-1]
    assert 1.5 * used >= needed > 2 * first
    assert np.abs(best.model.service.rate - 4 / 3) < 4 * best.stderr.service.rate < 0.07
