import subprocess
import sys

import pytest

import jaxregen as rg


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxregen", "tune", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--servers" in done.stdout and "jaxregen._cli" in imported and "jax" not in imported


def test_each_public_name_is_found_and_no_other():
    assert all(getattr(rg, name).__name__.endswith(name) for name in rg.__all__)
    assert set(rg.__all__) <= set(dir(rg))
    with pytest.raises(AttributeError, match="steady"):
        _ = rg.steady
