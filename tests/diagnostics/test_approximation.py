"""A model that is only approximate weighs well, and one that is wrong stays doubtful."""

import changes
import laboratory as lab
import nonlinear
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelfand_jax as gj
from gelfand_jax.strategy import isolation, multistart

GRAPH = gj.Graph.from_edges([(0, 1), (1, 2)], [5e4, 4e4], sensors=[2, 1, 0], ground={0: 6e4})
MU, HERTZ = np.array([5.0, 6.0, 4.0]), np.linspace(3, 32, 90)
# This spares the trials of other models.
PLAIN = {"damping": "rayleigh", "discrepancy": {}}


def rubbing(mu, rng, stiffer=1.0, gains=1.0, friction=0.15):
    """A stepped sine on a tower with dry friction in its lowest storey, by harmonic balance. The
    force is the same at every frequency, so the friction damps the weak resonances most."""
    stiffness = np.array(
        [[11.0, -5, 0], [-5, 5 + 4 * stiffer, -4 * stiffer], [0, -4 * stiffer, 4 * stiffer]]
    )
    omega, lowest = 2 * np.pi * HERTZ[:, None, None], np.diag([1.0, 0, 0])
    system = 1e4 * stiffness * (1 + 2e-4j * omega) + (1.5j * omega - omega**2) * np.diag(mu)
    moved = np.linalg.inv(system)[..., 2]
    for _ in range(200):
        rubbed = system + 1j * friction / np.abs(moved[:, :1, None]) * lowest
        moved = (moved + np.linalg.inv(rubbed)[..., 2]) / 2
    values = gains * moved[:, ::-1] * (1 + 0.005 * lab.complex_noise(rng, *moved.shape))
    return gj.FrequencyResponse(HERTZ, values[..., None], [2], quantity="displacement")


def is_approximate(result):
    return any("only approximate" in line for line in result.log)


def test_friction_goes_into_the_error_budget(rng):
    result = gj.reconstruct(GRAPH, rubbing(MU, rng))
    assert result.status.ok and is_approximate(result) and 0.04 < result.misfit < 0.2
    assert (np.abs(result.mu - MU) < 2 * result.std).all() and not result.hints
    assert (result.error_budget["model"] > 0.9 * result.std).all()
    assert "Kept the best of 4 attempts." in result.log
    again = result.problem.refine(result.params)
    assert again.status.ok
    assert_allclose(again.mu, result.mu, rtol=1e-6)


def test_what_stays_doubtful(rng, monkeypatch):
    data = rubbing(MU, rng)
    monkeypatch.setattr(isolation._Trials, "outcomes", lambda *_: ())  # there is no fault to find
    assert "above_noise" in gj.reconstruct(GRAPH, data, noise=0.005, **PLAIN).status.codes
    assert gj.reconstruct(GRAPH, data, gj.FrequencyFit(restarts=0)).status == "doubtful"
    monkeypatch.setattr(multistart._Search, "starts_agree", lambda _: False)
    assert gj.reconstruct(GRAPH, data, **PLAIN).status == "doubtful"


@pytest.mark.parametrize(
    ("fault", "hint"), [({"stiffer": 1.3}, "edge"), ({"gains": np.array([1, 1.4, 1])}, "gain")]
)
def test_a_fault_does_not_hide_behind_friction(fault, hint, rng):
    result = gj.reconstruct(GRAPH, rubbing(MU, rng, friction=0.05, **fault))
    assert result.status == "doubtful" and hint in result.hints[0]


@pytest.mark.slow
def test_a_misfit_that_the_states_share_does_not_count_against_a_change(rng, monkeypatch):
    added = np.array([0, 0.4, 0])
    states = [rubbing(MU, rng), rubbing(MU + added, rng)]
    found = gj.changes(GRAPH, states, **PLAIN)
    assert found.status.ok and found.significant[0].tolist() == [False, True, False]
    assert (np.abs(found.change[0] - added) < 2 * found.std[0]).all()
    monkeypatch.setattr("gelfand_jax.diagnostics.sharing.LEAST_UNSHARED", 1.0)
    apart = gj.changes(GRAPH, states, **PLAIN)
    assert found.std[0, 0] < 0.6 * apart.std[0, 0]
    assert_allclose(found.base.std, apart.base.std)


@pytest.mark.slow
@pytest.mark.parametrize("index", [12, 49])
def test_states_that_would_be_read_in_different_ways(index):
    """Two sweeps get different bands. Of two blows, one is a little closer to the wave scheme."""
    found = changes.trial(("friction or a cubic spring, 10%", index, 401))
    assert found["placed"] and found["worst"] < 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 11])
def test_a_record_that_scipy_has_integrated(seed):
    """A blow on a cubic spring is fitted by its samples, and a sweep on friction by its average."""
    tower = nonlinear.tower(rng := np.random.default_rng([5, seed]))
    result = gj.reconstruct(tower.graph, tower.record(tower.mu, rng), **tower.stated)
    assert result.status != "doubtful" and is_approximate(result)
    assert any("H1" in line for line in result.log) == ("sweep" in tower.remark)
    assert (np.abs(result.mu - tower.mu) < 3 * result.std).all()
