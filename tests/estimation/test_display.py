"""Results as people read them."""

import dataclasses

import jax
import numpy as np
import pytest

import gelfand_jax as gj


@pytest.fixture(scope="module")
def result():
    graph = gj.Graph.from_edges([("a", "<b>")], sensors=["a"], ground={"a": 1})
    found = gj.reconstruct(graph, gj.boundary_spectrum(graph, np.ones(2)))
    numbers = {"mu": np.array([5.15432, 1234.5]), "std": np.array([0.3876, np.nan])}
    return dataclasses.replace(found, **numbers, determined=np.array([True, False]))


def test_a_result_prints_as_a_rounded_table(result):
    title, *rows = str(result).splitlines()
    assert "determined 1 of 2 weights" in title
    assert [row.split() for row in rows[1:]] == [
        ["a", "5.15", "0.39", "7.5", "yes"],
        ["<b>", "1234.5", "-", "-", "no"],
    ]
    assert "<td>&lt;b&gt;</td><td>1234.5</td>" in result._repr_html_()


def test_a_figure_that_is_not_known_is_left_out_of_the_verdict(result):
    def title(misfit, noise):
        return str(dataclasses.replace(result, misfit=misfit, noise=noise)).splitlines()[0]

    assert title(np.nan, 0.01).endswith("weights; noise 0.01.")
    assert title(np.nan, np.nan).endswith("1 of 2 weights.")


def test_a_long_table_shows_its_ends(result):
    columns = {name: np.tile(getattr(result, name), 45) for name in ("mu", "std", "determined")}
    rows = repr(dataclasses.replace(result, labels=tuple(range(90)), **columns)).splitlines()
    assert len(rows) == 23 and rows[12].startswith("...") and rows[-1].startswith("89")


def test_a_batch_or_a_tracer_has_no_table(result):
    batch, seen = jax.tree.map(lambda x: np.stack([x, x]), result), []
    jax.eval_shape(lambda traced: seen.append(repr(traced)), result)
    assert "mu=f64[2,2]" in repr(batch) and batch._repr_html_() is None and "mu=f64[2]" in seen[0]


def test_a_status_prints_and_hashes_as_its_word(result):
    seen = []
    jax.eval_shape(lambda traced: seen.append(repr(traced.status)), result)
    assert [repr(result.status), *seen] == ["Status(ok)", "Status(traced)"]
    assert result.status in {"ok"}
