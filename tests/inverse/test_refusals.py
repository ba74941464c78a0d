"""Arguments that a fit cannot use are refused, with their cause."""

import jax
import numpy as np
import pytest
from cases import tower

import gelfand_jax as gj

GRAPH, MU = tower()
MODES = gj.Spectrum(np.arange(1.0, 7), np.eye(6))
RESPONSE = gj.FrequencyResponse([0.1, 0.2], np.ones((2, 6, 1)), [0])
ND_MAP = gj.NDMap(np.ones((9, 6, 6)), 0.5)
ELSEWHERE = gj.Progress("modal-fit", attempt=0, stage=0, steps=0, misfit=1.0, mu=np.ones(5))


@pytest.mark.parametrize(
    ("data", "arguments", "words"),
    [
        (MODES, {"method": "modal-fit"}, "method is 'modal-fit'"),
        (RESPONSE, {"method": gj.ModalFit()}, "takes no frequency response"),
        (ND_MAP, {"method": gj.ModalFit()}, "needs a Spectrum, not a NDMap"),
        (MODES, {"method": gj.FrequencyFit()}, "FrequencyResponse"),
        (RESPONSE, {"frequency_noise": 0.01}, "applies to modes .* there are none"),
        (MODES, {"method": gj.NDFit(), "frequency_noise": 0.01}, "and not to nd-fit"),
        (ND_MAP, {"method": gj.NDFit(bounds=(0.5, 2)), "total_mu": 6}, "cannot be combined"),
        (MODES, {"groups": "ab"}, "groups is 'ab'"),
        (MODES, {"groups": [0, 0, 1]}, "3 entries for 6 vertices"),
        (MODES, {"resume": ELSEWHERE}, "snapshot of another graph"),
        (gj.NDMap(np.zeros((9, 6, 6)), 0.5), {}, "all zero"),
        (gj.FrequencyResponse([0.0], np.ones((1, 6, 1)), [0]), {}, "no value above 0 Hz"),
        (gj.Recording(np.ones((1, 2, 6)), np.ones((1, 2, 6))), {}, "steps"),
    ],
)
def test_of_reconstruct(data, arguments, words):
    with pytest.raises(gj.InputError, match=words):
        gj.reconstruct(GRAPH, data, **arguments)


@pytest.mark.parametrize(
    ("arguments", "words"), [({"optimiser": "adam"}, "Optax"), ({"bounds": 2.0}, "Give a pair")]
)
def test_of_a_fit_to_waves(arguments, words):
    with pytest.raises(gj.InputError, match=words):
        gj.NDFit(**arguments)


def test_groups_cannot_be_traced():
    with pytest.raises(gj.InputError, match="cannot be traced"):
        jax.eval_shape(lambda x: gj.reconstruct(GRAPH, MODES, groups=x), np.arange(6))


def test_a_massless_vertex_shares_no_weight():
    graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground=1.0, massless=[1])
    with pytest.raises(gj.InputError, match="Vertex 1 is massless"):
        gj.reconstruct(graph, gj.Spectrum([1.0, 2.0], np.ones((2, 1))), groups=[[0, 1]])


def test_smoothness_needs_one_component():
    graph = gj.Graph.from_edges([(0, 1), (2, 3)], sensors=[0, 2], ground=1.0)
    with pytest.raises(gj.InputError, match="connected graph"):
        gj.reconstruct(graph, gj.Spectrum([1.0, 2.0], np.eye(2)), smooth=2)


def test_discover_needs_a_label_for_each_column():
    with pytest.raises(gj.InputError, match="labels has 2 entries, and the shapes have 6"):
        gj.discover(MODES, labels=["a", "b"])


def test_dashpots_on_the_edges_of_a_massless_vertex_in_the_wave_scheme(monkeypatch):
    monkeypatch.setattr("gelfand_jax.likelihoods.wave.builder.AFFORDABLE", 10)
    graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground=1.0, massless=[1])
    record = gj.Recording(np.ones((1, 9, 1)), np.ones((1, 9, 1)), continuous=False)
    with pytest.raises(gj.InputError, match="massless"):
        gj.reconstruct(graph, record, damping="edges")


def test_changes_need_room_for_the_jacobian(monkeypatch):
    monkeypatch.setattr("gelfand_jax.estimation.solvers.JACOBIAN_ENTRIES", 10)
    with pytest.raises(gj.InputError, match="error bars of changes need the Jacobian"):
        gj.changes(GRAPH, [gj.nd_map(GRAPH, x * MU, 4, 0.5) for x in (1, 2)])


def test_real_time_that_is_too_long_for_a_large_graph(monkeypatch):
    monkeypatch.setattr("gelfand_jax.likelihoods.wave.builder.AFFORDABLE", 10)
    monkeypatch.setattr("gelfand_jax.likelihoods.wave.resampling.WARP_ENTRIES", 1e5)
    force, motion = np.random.default_rng(0).normal(size=(2, 1, 400, 6))
    with pytest.raises(gj.InputError, match="steps"):
        gj.Problem(GRAPH, gj.Recording(force=force, displacement=motion, continuous=True))
