import json
import sys

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import KEY, Lindley, mm1_wait, model_of

import jaxregen as rg
from jaxregen._plot.network import _verdict
from jaxregen.laws import Exponential

QUEUE = Lindley(0.5, 1.0)


@pytest.fixture
def draw(tmp_path):
    return lambda *subject, **options: rg.plot(*subject, file=tmp_path / "a.svg", **options).axes


def test_sensitivities_are_for_one_percent(draw):
    (axes,) = draw(rg.steady_state(QUEUE, key=KEY, steps=1e6))
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([0.02, -0.03], rel=0.03)


def test_a_sweep_has_its_tangents(draw):
    with pytest.warns(rg.JaxregenWarning, match="no estimate"):
        sweep = rg.sweep(QUEUE, {"arrival_rate": [0.5, 0.2, -1]}, key=KEY)
    curve, failed, *tangents = draw(sweep)[0].lines
    np.testing.assert_allclose(curve.get_ydata(), [np.nan, 0.25, 1], rtol=0.01)
    run, rise = np.diff(tangents[2].get_xydata(), axis=0)[0]
    assert rise / run == pytest.approx(4, rel=0.03) and list(failed.get_xdata()) == [-1]


def test_a_large_grid_is_a_heat_map_with_its_failures_marked(draw):
    arrivals, services = np.r_[np.linspace(0.5, 0.05, 29), -0.1], np.linspace(1, 2, 25)
    with pytest.warns(rg.JaxregenWarning, match="25 of 750 points have no estimate"):
        grid = {"arrival_rate": arrivals, "service_rate": services}
        sweep = rg.sweep(QUEUE, grid, key=KEY, steps=4e5)
    axes, _ = draw(sweep)
    (mesh, contours), (failed,) = axes.collections, axes.lines
    colours, rising = mesh.get_array(), arrivals[-2::-1]
    np.testing.assert_allclose(colours[:, 1:], mm1_wait(rising, services[:, None]), rtol=0.08)
    assert colours.mask[:, 0].all() and set(failed.get_xdata()) == {-0.1}
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(mm1_wait(*path.vertices.T), level, rtol=0.05)
    with pytest.raises(rg.ArgumentError, match="25 curves"):
        draw(sweep, kind="curves")
    with pytest.raises(rg.ArgumentError, match="varies two numbers"):
        draw(rg.sweep([QUEUE], key=KEY, steps=1e5), kind="heatmap")


def test_a_search(draw):
    best = rg.minimize(
        lambda m, means: means["wait"] + m.service_rate,
        QUEUE,
        key=KEY,
        wrt="service_rate",
        steps=4e6,
    )
    for axes, path in zip(draw(best), (best.trace.cost, best.trace.parameters[:, 0]), strict=True):
        np.testing.assert_array_equal(axes.lines[0].get_ydata(), path)
    assert list(best.to_pandas().name) == ["service_rate", "cost"]


def test_a_sample_path_is_shaded_from_empty_to_empty(draw):
    line, *cycles = draw(QUEUE, key=KEY, steps=60)[0].patches
    waits, empty = line.get_data().values, np.flatnonzero(line.get_data().values == 0)[1:]
    assert len(waits) == 60 and waits.max() > 0
    assert [cycle.get_x() for cycle in cycles[:5]] == list(empty[:10:2])


def test_a_fit_against_censored_data(draw):
    fit = rg.fit([1.0, 2.0, 3.0, 4.0], Exponential, censored=[0, 1, 0, 1])
    ((data, law),) = (axes.lines for axes in draw(fit))
    np.testing.assert_allclose(data.get_ydata(), [0.75, 0.75, 0.375, 0.375])
    np.testing.assert_allclose(law.get_ydata(), np.exp(-0.2 * law.get_xdata()), rtol=1e-5)


def test_a_name_stays_text_in_every_output(draw):
    name = r"<b>$\nonsense$</b>"
    model = model_of(lambda m, _, draw: rg.Step(0.0, True, {name: draw(Exponential(m.a))}), a=1.0)
    result = rg.steady_state(model, key=KEY, steps=1e5)
    assert draw(result)[0].get_title().startswith(name) and "<b>" not in result._repr_html_()
    stored = json.loads(result.to_json(level=0.9))
    assert stored["format"] == 1 and stored["rows"] == result.to_pandas(0.9).to_dict("records")
    assert stored["rows"][0]["measure"] == name
    assert stored["rows"][0]["low"] == result[name].interval(0.9)[0]


def test_a_backend_keeps_what_it_sets_with_its_first_figure(monkeypatch):
    def first_figure(**options):
        matplotlib.rcParams["interactive"] = True  # Without it a notebook shows no later figure.
        return Figure(**options)

    monkeypatch.setattr("matplotlib.pyplot.figure", first_figure)
    with matplotlib.rc_context():
        rg.plot(QUEUE, key=KEY)
        assert matplotlib.is_interactive() and matplotlib.rcParams["axes.spines.top"]


def test_clear_errors(draw, tmp_path, monkeypatch):
    for call, message in (
        (lambda: draw(3), "not int"),
        (lambda: draw(QUEUE), "key must be"),
        (lambda: draw(QUEUE, "time", key=KEY), "the measures are"),
        (lambda: rg.plot(QUEUE, file=tmp_path / "a.csv"), "must end in"),
        (lambda: rg.plot(QUEUE, file=tmp_path / "b" / "a.png"), "folder does not exist"),
    ):
        with pytest.raises(rg.ArgumentError, match=message):
            call()
    assert not list(tmp_path.iterdir())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"extra \[plot\]"):
        rg.plot(QUEUE, key=KEY)


def test_a_network_shows_its_bottleneck(draw):
    """A station of M/M/1 at load r holds r / (1 - r), and 1% faster takes r / (1 - r)^2 % off."""
    services = [Exponential(2.0), Exponential(1.25), Exponential(4.0)]
    line = rg.models.Network(services, [Exponential(1.0), None, None], np.eye(3, k=1))
    axes = draw(line, steps=2e6)[0]
    loads = np.array([0.5, 0.8, 0.25])
    sizes = axes.collections[0].get_array()
    np.testing.assert_allclose(sizes, loads / (1 - loads) ** 2 / 100, rtol=0.06)
    assert "Station 1 " in axes.get_title() and "1\n80%" in [t.get_text() for t in axes.texts]


def test_a_network_names_no_bottleneck_that_the_run_does_not_show(draw):
    """Two like stations in line have like effects."""
    line = rg.models.Network([Exponential(2.0)] * 2, [Exponential(1.0), None], np.eye(2, k=1))
    assert "Station 0 or 1 has" in draw(line, steps=1e6)[0].get_title()
    assert "no station" in _verdict(np.array([0.01, -0.02]), np.array([0.01, 0.01]), "x")
    assert "no station" in _verdict(np.zeros(3), np.zeros(3), "x")
    assert "which of 9" in _verdict(np.ones(9), np.full(9, 0.1), "x")


def test_a_level_is_drawn_though_some_steps_take_no_time(draw):
    def step(self, number, draw):
        lasts = jnp.where(number == 1, 0.0, draw(Exponential(self.rate)))
        return rg.Step((number + 1) % 3, number == 2, {"n": rg.Ratio(number * lasts, lasts)})

    heights, edges, _ = draw(model_of(step, 0, rate=1.0), key=KEY, steps=9)[0].patches[0].get_data()
    assert list(heights) == [0, 2] * 3 and np.all(np.diff(edges) > 0)
