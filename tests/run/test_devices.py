import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import KEY, ROOT, Lindley, mm1, numbers

import jaxregen as rg
from benchmarks.policy import Scheduler
from jaxregen._backends.xla import compiled
from jaxregen._backends.xla.kernel import Kernel
from jaxregen._driver.wrappers.base import Batched
from jaxregen._driver.wrappers.horizon import Horizon
from jaxregen._ir.layout import take_apart, wrapped
from jaxregen._ir.program import program_of
from jaxregen._methods.planning import choose
from jaxregen.laws import Exponential, Gamma, Weibull

PROGRAM = """
import json, sys, conftest, jax
devices, rank, address = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if address:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import jaxregen as rg
from support import KEY, Lindley, numbers
found, GRID = {}, {"arrival_rate": [0.1 + 0.03 * i for i in range(21)]}
for backend in ("auto", "xla"):
    result = rg.steady_state(Lindley(0.8, 1.0), key=KEY, rtol=0.003, lanes=320, backend=backend)
    found[result.backend] = numbers(result).tolist()
    if not address or backend == "auto":
        swept = rg.sweep(Lindley(0.5, 1.0), GRID, key=KEY, steps=6e5, backend=backend)
        found["sweep " + result.backend] = swept["wait"].grad.service_rate.tolist()
print(json.dumps([jax.device_count(), found]))
"""


def launch(*jobs):
    command, options = [sys.executable, "-c", PROGRAM], {"cwd": ROOT / "tests", "text": True}
    children = [subprocess.Popen([*command, *j], stdout=subprocess.PIPE, **options) for j in jobs]
    try:
        return [json.loads(c.communicate(timeout=200)[0].splitlines()[-1]) for c in children]
    finally:
        for child in children:
            child.kill()


def test_devices_and_processes_do_not_change_the_numbers():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    found = launch(("4", "0", "")) + launch(("1", "0", address), ("1", "1", address))
    alone = numbers(rg.steady_state(Lindley(0.8, 1.0), key=KEY, rtol=0.003, lanes=320))
    grid = {"arrival_rate": [0.1 + 0.03 * i for i in range(21)]}
    slopes = rg.sweep(Lindley(0.5, 1.0), grid, key=KEY, steps=6e5)["wait"].grad.service_rate
    assert [count for count, _ in found] == [4, 2, 2]
    for _, figures in found:
        np.testing.assert_allclose(figures["native"], alone, rtol=1e-12)
        np.testing.assert_allclose(figures["xla"], alone, rtol=1e-9)
        np.testing.assert_allclose(figures["sweep native"], slopes, rtol=1e-10)
    np.testing.assert_allclose(found[0][1]["sweep xla"], slopes, rtol=1e-8)


def test_a_call_on_xla_can_be_exported():
    def wait(rate):
        options = {"key": KEY, "steps": 1e6, "backend": "xla"}
        return rg.steady_state(Lindley(0.5, rate), **options)["wait"].value

    exported = jax.export.export(jax.jit(jax.value_and_grad(wait)))(np.float32(1))
    assert "callback" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(np.float32(1)), [1, -3], rtol=0.03)


def plain(*parts):
    return parts


def batched(layout, values):
    return wrapped(layout, values, Batched, 64)


NETWORK = rg.models.Network(
    [Weibull(2, 1), Exponential(2)], [Exponential(0.5), None], np.eye(2, k=1)
)
KERNELS = {
    "ipa and score": (rg.models.Queue(Exponential(1), Gamma(2, 1), servers=12), plain, "auto"),
    "whole-cycle score": (mm1(), plain, "lr-cycle"),
    "lag window": (mm1(), batched, "auto"),
    "events to a horizon": (NETWORK, Horizon(time=5.0).wrap, "auto"),
    "reverse mode": (Scheduler.untrained(), plain, "auto"),
}


@pytest.mark.parametrize("name", KERNELS)
def test_every_kind_of_kernel_lowers_for_cuda(name):
    model, wrap, method = KERNELS[name]
    with jax.enable_x64(True):
        program = program_of(wrap(*take_apart(model))[0])
        parameters = range(len(program.layout.parameters))
        plan = choose(program, method, list(program.measures), parameters).controlled()
        start, advance = map(jax.jit, compiled.stacked(Kernel(plan), "gpu"))
        values, seeds, quotas, blocks = compiled.arguments_of(plan, 4)
        groups = jax.eval_shape(start, values, seeds, quotas)
        for function, arguments in (
            (start, (values, seeds, quotas)),
            (advance, (values, groups, quotas, blocks)),
        ):
            exported = jax.export.export(function, platforms=["cuda"])(*arguments)
            assert exported.platforms == ("cuda",) and "xla_cpu" not in exported.mlir_module()


def test_the_form_for_accelerators_gives_the_same_numbers(monkeypatch):
    usual = rg.steady_state(Lindley(0.8, 1.0), key=KEY, steps=1e6)

    def at_once(plan, size, devices):
        functions = compiled.stacked(Kernel(plan), "gpu")
        return functions._make(map(jax.jit, functions))

    monkeypatch.setattr("jaxregen._run.dispatcher.compiled", at_once)
    swept = rg.sweep([Lindley(0.8, 1.0), Lindley(0.5, 1.0)], key=KEY, steps=1e6)
    np.testing.assert_allclose(numbers(swept.results[0]), numbers(usual), rtol=1e-8)


@pytest.mark.study
def test_the_cache_serves_a_later_process(tmp_path):
    program = (
        "import sys, support, jaxregen as rg; from jaxregen._backends.native import machine;"
        "rg.enable_cache(sys.argv[1]); made = []; make = machine._object_code;"
        "machine._object_code = lambda *parts: made.append(1) or make(*parts);"
        "model = support.Lindley(float(sys.argv[2]), 1.0);"
        "print(rg.steady_state(model, key=support.KEY, steps=1e6)['wait'].value, len(made))"
    )
    runs = [
        subprocess.check_output([sys.executable, "-c", program, tmp_path, rate], cwd=ROOT / "tests")
        for rate in ("0.5", "0.6")
    ]
    (_, first), (wait, second) = (map(float, line.split()) for line in runs)
    assert (first, second) == (1, 0) and wait == pytest.approx(1.5, rel=0.02)
    (tmp_path / "file").touch()
    with pytest.raises(rg.ArgumentError, match="Cannot make the cache folder"):
        rg.enable_cache(tmp_path / "file" / "cache")
