"""Each example runs at a small size, draws its picture, and shows what it says that it shows."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def covers(result, truth):
    return (abs(result.mu - truth) < 3 * result.std).all()


# What must hold of the names that each script leaves behind.
CLAIMS = {
    "algorithm_1": lambda x: np.allclose(x["found"], x["mu"], rtol=1e-8),
    "unique_continuation": lambda x: (
        x["counts"][-1] == 0 < x["counts"][-2] and x["sizes"][x["in_cone"]].max() < 1e-10
    ),
    "discovery": lambda x: x["result"].status.ok and x["error"] < 1e-7,
    "optax_loop": lambda x: (
        covers(x["result"], x["mu"]) and np.allclose(np.exp(x["log_mu"]), x["mu"], rtol=0.01)
    ),
    "monte_carlo": lambda x: np.median(x["fitted"]) < 2 * x["bound"] < np.median(x["explicit"]),
    "jacobians": lambda x: all(0.01 < abs(jacobian).max() < 10 for jacobian in x["jacobians"]),
    "source_design": lambda x: x["history"][-1] < 0.7 * x["history"][0],
    "total_variation": lambda x: not x["result"].rough and covers(x["result"], x["mu"]),
    "learned_prior": lambda x: x["after"] < 0.7 * x["before"],
    "thermal_network": lambda x: (
        x["result"].status.ok and all(abs(x["errors"]) < 3 * x["intervals"])
    ),
    "inclusion": lambda x: (
        x["result"].status.ok
        and all((abs(x[k].value - true) < 3 * x[k].std).all() for k, true in x["truth"].items())
    ),
    "springs": lambda x: (
        x["result"].status.ok and all(abs(x["found"] - x["stiffness"]) < 3 * x["std"])
    ),
    "base_excitation": lambda x: x["result"].status.ok and covers(x["result"], x["mass"]),
    "joint_fit": lambda x: x["result"].status.ok and covers(x["results"]["both"], x["mu"]),
    "sampler": lambda x: np.allclose(x["samples"].std(axis=0), x["result"].std, rtol=0.25),
}


def test_every_example_has_a_claim_and_is_in_the_gallery():
    docs = EXAMPLES.parent / "docs"
    gallery = (docs / "gallery.md").read_text(encoding="utf-8")
    assert {path.stem for path in EXAMPLES.glob("*.py")} == set(CLAIMS)
    for name in CLAIMS:
        picture = f"images/examples/{name}.png"
        assert f"python examples/{name}.py" in gallery and f"({picture})" in gallery, name
        assert (docs / picture).stat().st_size < 60_000, name


@pytest.mark.slow
@pytest.mark.parametrize("name", CLAIMS)
def test_example(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--small"])
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    names["plt"].close("all")
    assert CLAIMS[name](names) and (tmp_path / f"{name}.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("page", ["problems", "unknowns"])
def test_the_code_in_the_manual(page):
    manual, names = (EXAMPLES.parent / f"docs/{page}.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
        exec(block, names)
        if "result = " in block:
            assert names["result"].status.ok and covers(names["result"], names["mu"])
    if page == "problems":
        assert names["slope"] > 0 and (names["spread"] < 0.05).all()
    else:
        assert abs(names["offset"].value - 0.002) < 3 * names["offset"].std


@pytest.mark.slow
def test_the_code_in_the_manual_finds_its_tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual, names = (EXAMPLES.parent / "docs/discovery.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
        exec(block, names)
    assert names["result"].status.ok and len(names["graph"].edges) == len(names["edges"])
    # The hidden vertices come in any order.
    assert np.allclose(np.sort(names["result"].mu), np.sort(names["mu"]), rtol=0.01)
