"""Recorded runs of systems, networks and other models, and their pictures."""

import io

import numpy as np
import pandas as pd
import pytest
from processes.systems import system
from support import KEY, Lindley, assert_close, erlang_c_wait

import jaxregen as rg
from jaxregen._plot.system import effects
from jaxregen.laws import Deterministic, Exponential, Uniform
from jaxregen.models import Fork, Network
from jaxregen.processes import Arrivals, Batch, Chance, Delay, Hold, Use, Within

D, E = Deterministic, Exponential
COLUMNS = ["customer", "flow", "step", "resource", "requested", "started", "ended", "outcome"]


@pytest.fixture(scope="module")
def ward():
    """Patients come at 2, 4, 6 and 8. The second gives up on a bed at 5.5."""
    stay = Hold("bed", [Use("nurse", 3, name="=exam"), Delay(1, name="rest")], patience=1.5)
    model = system(lambda _: {"patient": Arrivals(2, stay)}, {"bed": 1, "nurse": 1})
    return model, rg.sample_path(model, key=KEY, time=8.5)


def rows(path):
    return [tuple(row) for row in path.to_pandas().astype(object).fillna(-1).to_numpy().tolist()]


def test_a_row_for_each_customer_and_step(ward):
    """The bed that is freed at 6 goes to one who comes at that instant."""
    assert list(ward[1].to_pandas()) == COLUMNS
    assert [(row[0], *row[2:]) for row in rows(ward[1])] == [
        (0, "hold bed", "bed", 2, 2, 6, "completed"),
        (0, "=exam", "nurse", 2, 2, 5, "completed"),
        (1, "hold bed", "bed", 4, -1, 5.5, "abandoned"),
        (0, "rest", -1, 5, 5, 6, "completed"),
        (2, "hold bed", "bed", 6, 6, -1, "unfinished"),
        (2, "=exam", "nurse", 6, 6, -1, "unfinished"),
        (3, "hold bed", "bed", 8, -1, -1, "unfinished"),
    ]


def test_xla_records_the_same(ward):
    assert rows(rg.sample_path(ward[0], key=KEY, time=8.5, backend="xla")) == rows(ward[1])


def test_csv_keeps_names_as_text(ward, tmp_path):
    text = ward[1].to_csv(tmp_path / "run.csv")
    table = pd.read_csv(io.StringIO(text))
    assert text == (tmp_path / "run.csv").read_text() and table.step[1] == "'=exam"
    np.testing.assert_array_equal(table.ended, ward[1]["ended"])


def test_the_event_log_has_the_form_that_vidigi_reads(ward):
    log = ward[1].to_event_log().fillna(0)
    assert log[log.entity_id == 1][["event_type", "event", "time"]].to_numpy().tolist() == [
        ["arrival_departure", "arrival", 4],
        ["queue", "hold bed_wait_begins", 4],
        ["arrival_departure", "depart", 5.5],
    ]
    uses = log[log.event.str.startswith("=exam") & (log.entity_id == 0)]
    assert list(uses.event_type) == ["queue", "resource_use", "resource_use_end"]
    assert list(uses.resource_id) == [0, 1, 1] and list(uses.time) == [2, 2, 5]


def test_the_gantt_chart_has_a_bar_for_each_service(ward, tmp_path):
    above, below = rg.plot(ward[1], file=tmp_path / "run.png").axes
    spans = [
        [tuple(p.get_extents().intervalx) for p in row.get_paths()] for row in above.collections
    ]
    assert [sorted(row) for row in spans] == [[(2, 6), (6, 8.5)], [(2, 5), (6, 8.5)]]
    counts, edges, _ = below.patches[0].get_data()
    assert counts @ np.diff(edges) == pytest.approx(1.5 + 0.5)


def test_a_network_has_the_path_of_the_system_that_it_is():
    options = {"servers": [2, 1], "room": [3, None], "patience": [None, D(0.85)]}
    network = Network(
        [D(2.7), D(1.9)], [D(1.0), None], [[0, 1], [0, 0]], names=["a", "b"], **options
    )
    steps = [Use("a", 2.7, name="a", room=1), Use("b", 1.9, name="b", patience=0.85)]
    twin = system(lambda _: {"customer": Arrivals(1.0, steps)}, {"a": 2, "b": 1})
    ours, theirs = (rg.sample_path(m, key=KEY, time=9.5).to_pandas() for m in (network, twin))
    pd.testing.assert_frame_equal(ours, theirs)
    assert set(ours.outcome) == {"completed", "lost", "abandoned", "unfinished"}
    with pytest.raises(rg.UnstableError, match="at station 'mill'"):
        rg.steady_state(Network([E(1.0)], [E(2.0)], names=["mill"]), key=KEY)
    with pytest.raises(rg.ArgumentError, match="a different string for each station"):
        Network([E(1.0)] * 2, [E(0.1), None], names=["a", "a"])


def test_the_members_of_a_closed_network_keep_their_numbers_through_blocking_and_forks():
    routing = [[0, 1, 0, 0, 0], Fork([2, 3], join=4), [0] * 4 + [1], [0] * 4 + [1], [1] + [0] * 4]
    options = {"population": [3, 0, 0, 0, 0], "room": [None, 1, None, None, None]}
    network = Network([Uniform(0.5, 1.5)] * 5, None, routing, when_full="block", **options)
    table = rg.sample_path(network, key=KEY, time=200).to_pandas()
    assert set(table.customer) == {0, 1, 2}
    for _, own in table.groupby("customer"):
        count = len(own) // 5 - 1
        asked, ended = (own[name].to_numpy()[: 5 * count].reshape(-1, 5) for name in COLUMNS[4:7:2])
        assert (
            count > 20 and list(own.step[: 5 * count]) == [f"station {k}" for k in range(5)] * count
        )
        np.testing.assert_allclose(
            asked[:, 1:].T, [ended[:, 0], *[ended[:, 1]] * 2, ended[:, 2:4].max(1)]
        )


def test_any_other_model_has_its_state_and_measures_at_each_step(tmp_path):
    path = rg.sample_path(Lindley(0.8, 1.0), key=KEY, steps=1000)
    assert path.columns == ["state", "wait"] and len(path.to_pandas()) == 1000
    np.testing.assert_array_equal(path["state"][:-1], path["wait"][1:])
    assert 1 < path["wait"].mean() < 12 and len(rg.plot(path, file=tmp_path / "a.png").axes) == 2
    with pytest.raises(rg.ArgumentError, match="Use steps="):
        rg.sample_path(Lindley(0.8, 1.0), key=KEY, time=5)
    with pytest.raises(rg.ArgumentError, match="with time= or steps="):
        rg.sample_path(Lindley(0.8, 1.0), key=KEY)


def test_the_flow_diagram_shows_what_one_more_unit_gains(tmp_path):
    bank = system(lambda _: {"client": Arrivals(E(0.5), Use("teller", E(1.0)))}, {"teller": 1})
    found = effects(bank, "sojourn/client", KEY, 10**6)["teller"]
    assert_close(found.change, found.stderr, erlang_c_wait(0.5, 1.0, 2) - 1.0)
    assert found.utilization == pytest.approx(0.5, abs=0.01)
    figure = rg.plot(bank, file=tmp_path / "bank.png", steps=10**6)
    assert figure.get_suptitle() == "One more teller has the most effect on sojourn/client"
    assert [text.get_text() for text in figure.axes[0].texts] == ["client", "teller"]


@pytest.mark.study
def test_the_flow_diagram_of_a_day_with_nested_steps(tmp_path):
    oven = Batch(2, Use("oven", E(1.0), name="bake"), timeout=1)
    steps = [Chance(0.5, Within(1, Use("mixer", E(2.0)), Delay(1))), oven]
    model = system(lambda _: {"loaf": Arrivals(E(1.0), steps, until=20)}, {"mixer": 1, "oven": 1})
    figure = rg.plot(model, file=tmp_path / "day.png")
    assert figure.get_suptitle().startswith("One more oven")
    assert {"50%", "too late", "batch of 2"} <= {text.get_text() for text in figure.axes[0].texts}
