"""Every example in the README, the manual and the notebooks runs."""

import json
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
from support import ROOT

import jaxregen as rg
from jaxregen.models import toolkit

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(path):
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    cells = json.loads(path.read_text())["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


def case(path):
    long = (
        "bottleneck emergency_department methods network neural_policy scheduling tuning_from_a_log"
    )
    is_long = path.suffix == ".ipynb" and path.stem in long.split()
    return pytest.param(path, id=path.name, marks=[pytest.mark.study] * is_long)


@pytest.mark.parametrize("path", [case(path) for path in PAGES + NOTEBOOKS if examples(path)])
def test_examples_run(path):
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    for example in examples(path):
        exec(example, namespace)
    plt.close("all")


def test_notebooks_hold_the_outputs_of_a_clean_run():
    for path in NOTEBOOKS:
        cells = [c for c in json.loads(path.read_text())["cells"] if c["cell_type"] == "code"]
        assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
        outputs = [output for cell in cells for output in cell["outputs"]]
        assert outputs and not any(o.get("name") == "stderr" or "ename" in o for o in outputs)
        for cell in (cell for cell in cells if "plot(" in "".join(cell["source"])):
            assert any("image/png" in output.get("data", ()) for output in cell["outputs"])


def test_the_manual_builds_with_every_public_name(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, check=True)
    page = next(tmp_path.glob("reference/*.html")).read_text()
    for module in (rg, rg.laws, rg.models, rg.processes, toolkit):
        assert not [name for name in module.__all__ if f'id="{module.__name__}.{name}"' not in page]


def test_the_table_of_the_papers_names_real_code_and_tests():
    page = (ROOT / "docs" / "papers.md").read_text()
    for file, test in re.findall(r"`([\w/]+\.py)(?:::(\w+))?`", page):
        text = (ROOT / ("tests" if test else "jaxregen") / file).read_text()
        assert not test or f"def {test}(" in text


def test_the_architecture_names_real_files():
    page = (ROOT / "docs" / "architecture.md").read_text()
    paths = [
        path.as_posix() for folder in ("jaxregen", "tests") for path in (ROOT / folder).rglob("*")
    ]
    for name in re.findall(r"`([\w/]+(?:\.py|/))`", page):
        assert any(path.endswith(f"/{name.rstrip('/')}") for path in [*paths, "/jaxregen"]), name


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#:]+)\)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_ci_runs_the_readme_test_command():
    (command,) = (line for line in PAGES[0].read_text().splitlines() if "bin/pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text()
