"""What we write we can read, and a file that cannot be written costs nothing else."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest

import gelfand_jax as gj

LABELS = ["x\r=1+1", "two\nlines", "\x1b[31mred", "a\tb", 'say "\n#"']


def test_labels_with_control_characters_stay_text():
    edges = list(itertools.pairwise(LABELS))
    graph = gj.Graph.from_edges(edges, sensors=LABELS, ground={LABELS[0]: 1.0})
    modes = gj.boundary_spectrum(graph, np.arange(1.0, 6))
    result = gj.reconstruct(graph, modes, gj.LayerStripping())
    gj.io.write_graph("g.csv", graph, ground="k.csv")
    for name in ("m.csv", "m.npz", "m.mat"):
        gj.io.write_data(name, graph, modes)
        found, data = gj.io.read_problem("g.csv", name)
        assert list(found.boundary) == LABELS
        assert (data.boundary_values == modes.boundary_values).all()
    for name in ("r.csv", "r.json", "r.mat", "r.graphml"):
        gj.io.write_result(name, graph, result)
        assert gj.io.read_result(name)["vertex"] == LABELS
    assert list(gj.io.read_network("r.graphml").vertices) == LABELS
    for text in (Path("r.csv").read_text(encoding="utf-8"), str(result)):
        assert "\ntwo\u240alines" in text and text.replace("\n", "").isprintable()


def test_a_checkpoint_that_cannot_be_written_is_tried_again():
    graph = gj.Graph.from_edges([(0, 1)], sensors=[0])
    Path("d").mkdir()
    checkpoint = gj.io.Checkpoint("d/c.npz", graph, gj.Spectrum([1.0], [[1.0]]), interval=0)
    progress = gj.Progress("modal-fit", 0, 0, 7, 0.1, np.ones(2))
    shutil.rmtree("d")
    with pytest.warns(gj.Notice, match="goes on without its checkpoint"):
        checkpoint(progress)
    Path("d").mkdir()
    checkpoint(progress)
    assert checkpoint.load().steps == 7
