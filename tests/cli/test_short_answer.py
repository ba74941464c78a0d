"""What the commands that fit say by default, and with --verbose."""

import json
import pickle
import shlex
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
from problems import scipy_modes

import gelfand_jax as gj
from gelfand_jax import cli
from gelfand_jax.cli.advice import Choices, largest_error, main_code, next_step
from gelfand_jax.cli.brief import few_notices, folded, short_answer
from gelfand_jax.cli.fitting import Fitting
from gelfand_jax.cli.recover import _with_hint_on_boundary
from gelfand_jax.cli.shared import Known
from gelfand_jax.diagnostics.hints import GIVE_TOTAL, _is_worth_a_step
from gelfand_jax.errors import Remark, Step, about
from gelfand_jax.estimation.result import Fitted, Flag, Status

pytestmark = pytest.mark.filterwarnings("always::gelfand_jax.Notice")
MU, EDGES = np.array([1.0, 2.0, 1.5]), [(0, 1), (1, 2)]
GRAPH = gj.Graph.from_edges(EDGES, [1.0, 1.3], sensors=[0, 1, 2], ground={0: 1.0})
FIT = "g.csv --ground k.csv"
KEYWORDS = {"noise", "edge_std", "gain_std", "total_mu", "effort", "substeps", "unknown_scale"}


def modes(graph=GRAPH, mu=MU, seed=0):
    rng = np.random.default_rng(seed)
    noisy = (x * (1 + 0.002 * rng.standard_normal(x.shape)) for x in scipy_modes(graph, mu))
    return gj.Spectrum(*noisy)


@pytest.fixture
def gelfand(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gj.io.write_graph("g.csv", GRAPH, boundary="s.csv", ground="k.csv")
    gj.io.write_data("d.csv", GRAPH, modes())

    def run(line):
        with pytest.raises(SystemExit) as stop:
            cli.main(shlex.split(line))
        out, err = capsys.readouterr()
        return stop.value.code or 0, out, err.splitlines()

    return run


@pytest.fixture(scope="module")
def sound():
    return gj.reconstruct(GRAPH, modes(), noise=0.002)


def with_codes(result, codes, **fields):
    flags = sum(Flag[code.upper()] for code in codes.split())
    return replace(result, status=Status(np.int32(flags)), **fields)


def test_the_short_answer_leaves_the_detail_to_verbose_and_the_json(gelfand):
    line = f"reconstruct {FIT} d.csv --noise 0.002 --edge-std 0.05 --gain-std 0.03 --json"
    (code, out, short), (_, same, long) = gelfand(line), gelfand(f"{line} --verbose")
    assert code == 0 and out == same and len(short) == 5
    assert short[0].startswith("Read 3 vertices") and short[1].startswith("ok: modal-fit")
    assert "common factor" in short[2] and short[3].endswith("tolerance of the edges.")
    assert short[4].endswith(" --total-mu TOTAL") and long[-2:] == short[-2:]
    found = json.loads(out)
    stored = {*found["log"], *(f"notice: {x}" for x in found["reasons"])}
    rest = [x.partition(":")[0] for x in long if x not in stored and x not in short]
    assert stored <= set(long)
    assert rest == [f"Fitted {name.replace('_', ' ')}" for name in found["fitted"]]


def test_the_flag_that_is_offered_mends_the_fit(gelfand, monkeypatch):
    monkeypatch.setattr("gelfand_jax.strategy.search._after_isolation", lambda _, x, *__: x)
    gj.io.write_data("d.csv", GRAPH, modes(GRAPH.replace(weights=[1.05, 1.24])))
    line = f"reconstruct {FIT} d.csv --noise 0.002 --out r.mat"
    code, out, err = gelfand(line)
    assert code == 3 and out.startswith("doubtful: ") and "above the given noise" in err[1]
    flag, value = err[-1].split()[-2:]
    assert flag == "--edge-std" and 0.02 < float(value) < 0.08
    assert "in the edge weights" in str(scipy.io.loadmat("r.mat")["reasons"])
    assert gelfand(f"{line} {flag} {value}")[0] == 0
    *err, last = gelfand(f"{line} {flag} 1e-4 --effort quick --verbose")[2]
    assert "warning: Not determined: 0, 1, 2." in err
    assert "Raise the tolerance of the edge weights" in last and "--" not in last


def test_changes_name_their_own_largest_error(gelfand):
    gj.io.write_data("e.csv", GRAPH, modes(mu=MU * [1, 1.5, 1], seed=1))
    gj.io.write_data("same.csv", GRAPH, modes(seed=1))
    line = f"changes {FIT} --noise 0.002 --edge-std 0.1 --gain-std 0.05 d.csv"
    *_, error, step = gelfand(f"{line} e.csv")[2]
    assert "of weight 1" in error and "gains" in error and step.endswith("--total-mu TOTAL")
    # Without a change the tolerances cancel, though they still dominate the weights.
    *_, error, step = gelfand(f"{line} same.csv --what edges --verbose")[2]
    assert "between the tests" in error and "--" not in step


def test_what_was_dropped_is_said_of_each_data_set(gelfand):
    simulate = f"simulate {FIT} --sensors s.csv --mu mu.csv --lines 40 --damping-ratio 0.03"
    gj.io.write_weights("mu.csv", GRAPH, MU)
    gelfand(f"{simulate} --noise 0.01 --out h.npz")
    err = gelfand(f"reconstruct {FIT} h.npz")[2]
    assert "notice: Damping: Rayleigh." in err and not any("Band" in x for x in err)
    marked = about("State b", Remark("All of it.", "Gist.", GIVE_TOTAL))
    assert (marked, marked.brief) == ("State b: All of it.", "State b: Gist.")
    assert marked.step == GIVE_TOTAL and about("a", Remark("b", "")).brief == ""
    assert type(about("a", "b")) is str


def test_a_remark_is_a_string_to_everything_else(sound):
    plain = replace(sound, hints=("Some words.",))
    marked = replace(sound, hints=(Remark("Some words.", "", GIVE_TOTAL),))
    assert jax.tree.structure(marked) == jax.tree.structure(plain)
    assert hash(marked.hints) == hash(plain.hints) and repr(marked.hints) == repr(plain.hints)
    assert jax.jit(lambda x: x)(marked).hints == plain.hints
    assert b"Remark" not in (stored := pickle.dumps(marked))
    assert pickle.loads(stored).hints == plain.hints


@pytest.mark.parametrize("said", range(4))
def test_eight_lines_lose_nothing(sound, said):
    faults = tuple(f"Fault {k} {'is long ' * 9}." for k in range(3))
    dropped = tuple(Remark(f"Thing {k} {'was dropped ' * 7}.") for k in range(6))
    found = with_codes(sound, "structured", hints=("Told.", *faults), log=("Detail.", *dropped))
    before = ["Told.", "A notice.", "Another."][:said]
    lines = short_answer(found, Choices(), before)
    text = "\n".join(lines)
    assert 2 + said + len(lines) == 8 and all(x in text for x in faults + dropped)
    assert "too structured" in lines[0] and "roughly" in lines[-2] and "fault" in lines[-1]
    assert "Detail" not in text and ("Told." in text) == (not said)


def test_a_partial_result_says_what_is_missing(sound):
    some = {"determined": np.array([False, True, False]), "twins": ((0, 2),)}
    lines = short_answer(with_codes(sound, "twins uncertain", **some), Choices(sensors=[0]), [])
    assert "symmetric" in lines[0] and lines[1] == "warning: Twins: 0 and 2. Not determined: 0, 2."
    assert lines[-1] == "Next: Put a sensor at 2."
    loose = with_codes(sound, "uncertain", std=np.full(3, np.nan))
    assert "leave them free" in short_answer(loose, Choices(), [])[0]
    told = short_answer(replace(loose, hints=(Remark("All.", "Gist."),)), Choices(), [])
    assert told == ["warning: Gist.", "Next: Put a sensor at 0."]


@pytest.mark.parametrize(
    ("codes", "misfit", "given", "main", "ending"),
    [
        ("not_converged interrupted", 0.1, "", "interrupted", "more effort."),
        ("not_converged cut_short", 0.1, "", "cut_short", "more effort."),
        ("too_large cut_short", 0.1, "effort", "too_large", "more effort."),
        ("uncertain cut_short", 0.1, "effort", "cut_short", "more effort."),
        ("too_large unstable", 0.1, "", "unstable", "--substeps 2"),
        ("uncertain unchecked", 0.1, "", "unchecked", "--noise 0.01"),
        ("unchecked", 0.1, "noise", "unchecked", "further sensors."),
        ("above_noise", 0.1, "noise", "above_noise", "sure of it."),
        ("too_large", 0.123, "", "too_large", "--noise 0.12"),
        ("too_large structured", 0.1, "", "too_large", "--edge-std 0.1"),
        ("structured", 0.1, "edge_std", "structured", "--effort thorough"),
        ("structured", 0.1, "edge_std effort", "structured", "those of the data."),
        ("too_large", 0.9, "", "too_large", "those of the data."),
        ("not_converged", 0.9, "", "not_converged", "--effort thorough"),
        ("uncertain ambiguous", 0.1, "", "ambiguous", "less noise."),
    ],
)
def test_the_reason_and_the_step_of_each_verdict(sound, codes, misfit, given, main, ending):
    found, given = with_codes(sound, codes, misfit=np.float64(misfit)), set(given.split())
    assert main_code(found.status) == main
    assert next_step(found, Choices(KEYWORDS - given, given, GRAPH.boundary)).endswith(ending)


def test_a_wrong_scale_is_the_step_unless_the_edges_explain_it(sound):
    def step(*keywords):
        hints = tuple(Remark("", step=Step("Add", x)) for x in keywords)
        return next_step(with_codes(sound, "too_large", hints=hints), Choices(KEYWORDS))

    assert step("unknown_scale") == step("unknown_scale", "gain_std") == "Add --unknown-scale"
    assert step("unknown_scale", "edge_std") == step("ground", "edge_std") == "Add --edge-std"


def test_a_tolerance_that_helps_little_is_no_step():
    assert _is_worth_a_step(Flag.TOO_LARGE, 0.2) and not _is_worth_a_step(Flag.TOO_LARGE, 0.6)
    assert _is_worth_a_step(Flag.STRUCTURED, 0.95)
    assert not _is_worth_a_step(Flag.STRUCTURED | Flag.TOO_LARGE, 0.95)
    assert not _is_worth_a_step(Flag.STRUCTURED | Flag.ABOVE_NOISE, 0.8)


def test_the_step_of_a_sound_result_follows_its_largest_error(sound):
    def of(source, **fields):
        return replace(sound, error_budget={"noise": sound.std / 9, source: sound.std}, **fields)

    def biased(size):
        return of("model", fitted={"force_noise": Fitted((0,), *np.full((3, 1), size))})

    assert "Measure the edges" in next_step(of("edges"), Choices())
    assert "noise in the force" in str(largest_error(biased(0.1)))
    assert "the model" in str(largest_error(biased(1e-6)))
    assert str(largest_error(of("prior of c"))).endswith("from prior of c")
    assert "method" in next_step(sound, Choices(is_explicit=True))
    assert next_step(replace(sound, std=1e-9 * sound.std), Choices()) is None
    assert largest_error(replace(sound, std=0 * sound.std)) is None


def test_only_flags_that_apply_are_open():
    def open_with(known=None, **flags):
        return Fitting(**flags).choices(GRAPH, [modes()], known or Known(), ground=False).open

    assert KEYWORDS - open_with() == {"substeps"} and "ground" not in open_with()
    assert open_with() - open_with(Known(edge_std=0.0), noise=0.1) == {"edge_std", "noise"}
    assert open_with() - open_with(fixed=Path("f.csv")) == {"fixed", "total_mu"}
    assert open_with(method="layer-stripping") == {"boundary", "noise", "edge_std", "gain_std"}
    assert "fixed" not in open_with(Known(total_mu=1.0))
    assert "unknown_scale" not in open_with(method="nd-fit")


def test_a_missing_boundary_is_suspected(sound):
    ends, failed = gj.Graph.from_edges(EDGES, sensors=[0, 2]), with_codes(sound, "too_large")
    one_mode = gj.Spectrum([1.0], [[1.0, 1.0]])
    found = _with_hint_on_boundary(ends, one_mode, failed)
    assert next_step(found, Choices({"boundary"})).endswith("--boundary FILE")
    assert _with_hint_on_boundary(ends, one_mode, sound) is sound


@pytest.mark.parametrize(("verbose", "lines"), [(False, 2), (True, 4)])
def test_notices_share_lines_and_outlive_a_refusal(verbose, lines):
    notices = [f"Notice {k} {'is long ' * 9}." for k in range(4)]
    shown = []
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: shown.append(str(message))
        with pytest.raises(gj.InputError), few_notices(verbose) as said:
            for words in notices * 2:
                warnings.warn(words, gj.Notice, 1)
            warnings.warn("Of a library.", UserWarning, 1)
            raise gj.InputError
    assert len(said) == lines and " ".join(said) == " ".join(notices)
    assert shown == [*said, "Of a library."] and folded(["A.", "B."], 2) == ["A. B."]


@pytest.mark.filterwarnings("always::RuntimeWarning")
def test_no_warning_of_numpy_is_shown(gelfand, monkeypatch):
    def picture(*_, **__):
        np.nanmax(np.full(2, 1e200) ** 2 * 0)
        raise ValueError("no axes")

    monkeypatch.setattr("gelfand_jax.plot.result", picture)
    err = gelfand(f"reconstruct {FIT} d.csv --noise 0.002 --plot p.png --verbose")[2]
    assert any("no axes" in x for x in err) and not any("notice" in x for x in err)
