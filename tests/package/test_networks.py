"""Optional: public networks, from the folder given as `pytest --networks FOLDER`."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from cases import noisy
from problems import error, frame, machines, power_grid, rough, swing_modes
from responses import CART_TESTS, carts, frame_response

import gelfand_jax as gj

pytestmark = pytest.mark.filterwarnings("ignore::gelfand_jax.Notice")


@pytest.fixture
def folder(request):
    return Path(request.config.getoption("--networks") or pytest.skip("no --networks folder"))


@pytest.mark.parametrize(
    ("name", "least"), [("ieee39", 39), ("ieee68", 68), ("rts73", 73), ("ieee118", 105)]
)
def test_stripping_from_the_generators(folder, name, least):
    graph = power_grid(folder / "power", name)
    for seed in range(8):
        mu = rough(graph, np.random.default_rng(seed), 0.5, 2)
        result = gj.reconstruct(graph, gj.boundary_spectrum(graph, mu), gj.LayerStripping())
        assert result.determined.sum() >= least and result.status.ok == (least == len(mu))
        assert abs(result.mu / mu - 1)[result.determined].max() < 1e-5


def test_a_fit_finds_all_of_ieee118(folder, rng):
    graph = power_grid(folder / "power", "ieee118")
    mu = rough(graph, rng, 0.5, 2)
    result = gj.reconstruct(graph, noisy(gj.boundary_spectrum(graph, mu)))
    assert result.status.ok and error(result.mu, mu) < 0.03


def test_the_grounded_chip(folder):
    network = gj.io.read_network(folder / "grounded/hotspot20_K.mtx")
    mu = scipy.io.mmread(folder / "grounded/hotspot20_M.mtx").diagonal()
    graph = gj.Graph.from_network(network, sensors=gj.place_sensors(network))
    for method in (gj.LayerStripping(), gj.ModalFit()):
        result = gj.reconstruct(graph, gj.boundary_spectrum(graph, mu), method)
        assert result.status.ok and abs(result.mu / mu - 1).max() < 1e-6


def test_every_graph_file_opens(folder):
    sizes = {
        path.name: len(gj.io.read_network(path).vertices) for path in (folder / "graphs").iterdir()
    }
    assert (sizes["Cogentco.gml"], sizes["Cogentco.graphml"], sizes["jagmesh7.mtx"]) == (
        197,
        197,
        1138,
    )
    assert len(gj.io.read_network(folder / "graphs/minnesota.mat").components()) == 2
    with pytest.raises(gj.InputError, match="line 190: edge 120-1201 .* series capacitor"):
        gj.io.read_network(folder / "power/ieee300_edges.csv")


@pytest.mark.parametrize("name", ["ieee39", "ieee68"])
def test_inertias_with_massless_load_buses(folder, name, rng):
    graph, inertia = machines(folder / "power", name)
    result = gj.reconstruct(graph, swing_modes(graph, inertia, rng), gj.ModalFit(normalised=False))
    assert result.status.ok and abs(result.mu / inertia - 1).max() < 0.01


def test_few_modes_of_a_large_grid(folder, rng):
    graph, inertia = machines(folder / "power", "pegase1354")
    method = gj.ModalFit(normalised=False, restarts=0)
    result = gj.reconstruct(graph, swing_modes(graph, inertia, rng, 30), method)
    assert result.determined.sum() > 200
    assert (abs(result.mu - inertia) < 5 * result.std)[result.determined].all()


def test_the_measured_frame_from_its_responses(folder):
    response = frame_response(folder, [1, 2, 3]).band(5, 28)
    result = gj.reconstruct(frame()[0], response, edge_std=0.3, gain_std=0.03, model_error=0.05)
    assert result.status.ok and np.all(np.abs(result.mu - 5.2) < np.minimum(0.52, 3 * result.std))


def test_the_measured_carts_agree_with_each_other(folder):
    results = [gj.reconstruct(*carts(folder, x), edge_std=0.1, gain_std=0.15) for x in CART_TESTS]
    mu, std = np.array([(x.mu, x.std) for x in results if x.status.ok]).transpose(1, 0, 2)
    assert len(mu) >= 3 and np.all(np.abs(mu - mu.mean(axis=0)) < np.minimum(0.05 * mu, std))


def test_the_measured_carts_show_no_change(folder):
    (graph, *_), records = zip(*(carts(folder, x) for x in CART_TESTS), strict=True)
    found = gj.changes(graph, records, edge_std=0.1, gain_std=0.15)
    assert found.status != "doubtful" and np.all(np.abs(found.change) < 2 * found.std)
    assert not found.significant.any()
