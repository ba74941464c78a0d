"""The commands on a shaken base, a roving sensor and a single mass, and bands of several files."""

import shlex
from pathlib import Path

import earthquakes
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from problems import full_matrices, numpy_response, scipy_modes
from towers import GRAPH, MU, blow

import gelfand_jax as gj
from gelfand_jax import cli
from gelfand_jax.cli.bands import in_bands, with_clock

pytestmark = pytest.mark.filterwarnings("always::gelfand_jax.Notice")
TOWER, DT, DAMPING = "g.csv --ground k.csv", 1 / 80, gj.Damping(3.0, 2e-4)


@pytest.fixture
def gelfand(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gj.io.write_graph("g.csv", GRAPH, boundary="s.csv", ground="k.csv")
    Path("mu.csv").write_text("vertex,mu\n" + "".join(f"{k},{x}\n" for k, x in enumerate(MU)))

    def run(line):
        with pytest.raises(SystemExit) as stop:
            cli.main(shlex.split(line))
        return stop.value.code or 0, *capsys.readouterr()

    return run


def save(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")


def assert_found(true, within):
    found = gj.io.read_result("found.csv")
    assert np.all(np.abs(found["mu"] - true) < 4 * found["std"])
    assert np.all(found["std"] < within * np.asarray(true))


def transmissibility(hertz, mu=MU):
    masses, dashpots, stiffness, _ = full_matrices(GRAPH, mu, DAMPING)
    s = 2j * np.pi * np.asarray(hertz)[:, None, None]
    pull = (stiffness + s * dashpots).sum(axis=2, keepdims=True)
    return np.linalg.solve(stiffness + s * dashpots + s**2 * masses, pull)


def shaken(rng, steps):
    """A random motion of the base that repeats, and the steady motion of the floors."""
    base = rng.normal(size=steps)
    spectrum = transmissibility(np.fft.rfftfreq(steps, DT))[..., 0] * np.fft.rfft(base)[:, None]
    return base, np.fft.irfft(spectrum, axis=0) + 0.01 * rng.normal(size=(steps, 3))


def test_an_earthquake_from_a_table_with_a_checkpoint(gelfand, rng):
    base = earthquakes.quake(rng, 300, DT / 2, 15)
    motion = earthquakes.shaken(GRAPH, MU, DAMPING, base, DT / 2)[:, 1:]
    motion = motion + 0.01 * motion.std() * rng.normal(size=motion.shape)
    header = "time,acceleration_ground (g),acceleration_1 (m/s2),acceleration_2 (m/s2)"
    save("d.csv", header, DT / 2 * np.arange(300), base[:: earthquakes.FINE] / 9.80665, motion)
    for _ in ("saved", "resumed"):
        flags = "--continuous --damping rayleigh --checkpoint fit.npz --out found.csv"
        code, _, err = gelfand(f"reconstruct {TOWER} d.csv {flags}")
        assert code == 0 and "on a shaken base" in err and Path("fit.npz").exists()
        assert_found(MU, 0.01)
    code, _, err = gelfand("reconstruct g.csv d.csv")
    assert code == 2 and "no vertex is grounded" in err


def test_simulated_shaking(gelfand):
    line = f"simulate {TOWER} --sensors s.csv --mu mu.csv --shaken --rayleigh 3 2e-4 --out d.npz"
    assert gelfand(f"{line} --lines 20")[0] == 0
    found = gj.io.read_data("d.npz", GRAPH)
    assert found.drives == ("ground",)
    assert_allclose(found.values, transmissibility(found.frequencies), rtol=1e-9)
    Path("drives.csv").write_text("vertex\n2\n")
    assert gelfand(f"{line} --lines 20 --drives drives.csv")[0] == 0
    assert gj.io.read_data("d.npz", GRAPH).drives == (2, "ground")
    assert gelfand(f"{line} --steps 1500 --continuous --dt 0.005 --quantity acceleration")[0] == 0
    jolt = gj.io.read_data("d.npz", GRAPH)
    ratios = np.fft.rfft(jolt.response[0], axis=0)[:200] / np.fft.rfft(jolt.ground[0])[:200, None]
    assert jolt.source is None
    assert_allclose(ratios, transmissibility(np.arange(200) / 7.5)[..., 0], atol=0.01)
    code, _, err = gelfand(line)
    assert code == 2 and "--shaken needs" in err


def test_the_response_of_a_record_with_a_base(gelfand, rng):
    base, motion = shaken(rng, 4000)
    save("d.csv", "time,acc_ground,acc_0,acc_1,acc_2", DT * np.arange(4000), base, motion)
    gj.io.write_data("d.npz", GRAPH, gj.io.read_data("d.csv", GRAPH))
    for name in ("d.csv", "d.npz"):
        assert gelfand(f"response {name} --band 2 30 --out h.csv")[0] == 0
        found = gj.io.read_data("h.csv", GRAPH)
        assert found.drives == ("ground",)
        assert np.median(np.abs(found.values / transmissibility(found.frequencies) - 1)) < 0.02


def test_the_response_of_a_record_with_a_base_and_a_force(gelfand, rng):
    """With no graph, the name alone cannot tell a base from a vertex."""
    (base, motion), force = shaken(rng, 2000), rng.normal(size=2000)
    header = "time,force_0,acc_ground,acc_0,acc_1,acc_2"
    save("d.csv", header, DT * np.arange(2000), force, base, motion)
    assert "was taken for a vertex" in gelfand("response d.csv --out h.csv")[2]


def test_a_change_on_a_base(gelfand, rng):
    hertz = np.linspace(2, 32, 60)
    for name, added in (("before.csv", 0), ("after.csv", 0.3)):
        values = transmissibility(hertz, MU + np.array([0, added, 0]))
        values = values * (1 + 0.005 * rng.normal(size=(*values.shape, 2)) @ [1, 1j])
        gj.io.write_data(name, GRAPH, gj.FrequencyResponse(hertz, values, ["ground"]))
    code, out, _ = gelfand(f"changes {TOWER} before.csv after.csv --band 3 30 --damping rayleigh")
    rows = np.genfromtxt(out.splitlines(), delimiter=",", names=True, dtype=None)
    assert code == 0 and rows["significant"].tolist() == [False, True, False]
    assert_allclose(rows["change"], [0, 0.3, 0], atol=0.02)


def test_a_roving_accelerometer(gelfand, rng):
    lines = ["shot,time,force_0,acceleration_0,acceleration_1,acceleration_2"]
    data = blow(rng)
    for shot in range(3):
        pairs = zip(data.source[0, :, 0].tolist(), data.response[0, :, shot].tolist(), strict=True)
        for step, (force, motion) in enumerate(pairs):
            cells = "," * shot + str(motion) + "," * (2 - shot)
            lines.append(f"{shot},{step * float(data.dt)},{force},{cells}")
    Path("d.csv").write_text("\n".join(lines))
    assert gelfand(f"reconstruct {TOWER} d.csv --out found.csv")[0] == 0
    assert_found(MU, 0.01)


def test_a_single_mass_with_an_unknown_spring(gelfand, rng):
    Path("g.csv").write_text("u,v,w\n")
    Path("k.csv").write_text("vertex,ground\ncart,1\n")
    time = 0.001 * np.arange(4000)
    force = np.exp(-(((time - 0.3) / 0.05) ** 2))
    motion = scipy.signal.lsim(([1], [2, 1, 400]), force, time)[1][::20]
    motion = motion + 0.01 * motion.std() * rng.normal(size=200)
    save("d.csv", "time,force_cart,displacement_cart", time[::20], force[::20], motion)
    code, _, err = gelfand(f"reconstruct {TOWER} d.csv --edge-std inf --continuous --out found.csv")
    assert code == 0 and "single mass" in err
    assert_found([2.0], 0.01)
    assert float(err.partition("ground at cart ")[2].split()[0]) == pytest.approx(400, rel=0.01)


def lines(low, high):
    hertz = np.arange(low, high + 1.0)
    return gj.FrequencyResponse(hertz, numpy_response(GRAPH, MU, hertz, [0], DAMPING), [0])


def hertz_of(several):
    return [x.frequencies.tolist() for x in several]


def test_bands_apply_to_each_file_as_far_as_it_reaches():
    several = [lines(1, 5), lines(6, 10)]
    assert in_bands(GRAPH, several, None, None, True) is several
    assert hertz_of(in_bands(GRAPH, several, None, [2, 4], True)) == [[1, 5], [6, 7, 8, 9, 10]]
    assert hertz_of(in_bands(GRAPH, several, (3, 9), [1, 1, 5, 7], True)) == [[3, 4], [8, 9]]


@pytest.mark.parametrize(("band", "gaps"), [((1, 5.5), None), (None, [6, 10])])
def test_a_file_with_no_line_left_is_dropped_unless_it_is_a_state(band, gaps):
    several = [lines(1, 5), lines(6, 10)]
    with pytest.warns(gj.Notice, match="Data set 2 was left out. (No|Every) line lies from"):
        assert hertz_of(in_bands(GRAPH, several, band, gaps, True)) == [[1, 2, 3, 4, 5]]
    with pytest.raises(gj.InputError, match="Data set 2: (No|Every) line lies from"):
        in_bands(GRAPH, several, band, gaps, False)


def test_bands_that_apply_to_nothing(rng):
    several, modes = [lines(1, 5), lines(6, 10)], gj.Spectrum(*scipy_modes(GRAPH, MU))
    for data, band, gaps, message in [
        (several, (20, 30), None, "No line lies from 20 to 30 Hz"),
        (several, None, [20, 30], "No line lies from 20 to 30 Hz"),
        (several, None, [1, 10], "Exclude less"),
        ([modes], (1, 5), None, "--band applies to a frequency response only"),
        ([modes], None, [1, 5], "--exclude applies to a frequency response only"),
        ([modes, blow(rng)], (1, 5), None, "struck only once"),
    ]:
        with pytest.raises(gj.InputError, match=message):
            in_bands(GRAPH, data, band, gaps, True)


def test_what_has_no_lines_is_fitted_whole_and_says_so(rng):
    hit = blow(rng)
    (of_scheme,) = with_clock([hit], False, None)
    for data, why in [(hit, "struck only once"), (of_scheme, "no lines to choose")]:
        with pytest.warns(gj.Notice, match=f"Data set 2 is fitted whole, without --band.*{why}"):
            cut, whole = in_bands(GRAPH, [lines(1, 5), data], (2, 3), None, True)
        assert hertz_of([cut]) == [[2, 3]] and whole is data


def test_a_record_beside_a_response_is_averaged_and_cut(rng):
    base, motion = shaken(rng, 2000)
    several = [lines(1, 50), gj.Recording(acceleration=motion[None], ground=base[None], dt=DT)]
    with pytest.warns(gj.Notice) as told:
        _, hertz = hertz_of(in_bands(GRAPH, several, (3, 20), [8, 12], True))
    assert "Data set 2 was averaged, from 3" in str(told[0].message)
    gap = np.diff(hertz).argmax()
    assert_allclose([hertz[0], *hertz[gap : gap + 2], hertz[-1]], [3, 8, 12, 20], atol=0.7)
    with pytest.warns(gj.Notice) as told:
        assert len(in_bands(GRAPH, several, None, [0, 45], True)) == 1
    assert "Data set 2 was left out" in str(told[-1].message)


def test_the_flags_of_a_clock_need_a_record(rng):
    response, record = with_clock([lines(1, 5), blow(rng)], None, 3)
    assert record.substeps == 3 and hertz_of([response]) == [[1, 2, 3, 4, 5]]
    with pytest.raises(gj.InputError, match="--continuous applies to a recording only"):
        with_clock([response], True, None)


def test_the_short_answer_says_what_became_of_a_band(gelfand, rng):
    save("d.csv", "time,acc_ground,acc_0,acc_1,acc_2", DT * np.arange(2000), *shaken(rng, 2000))
    gj.io.write_data("far.csv", GRAPH, lines(70, 80))
    _, out, err = gelfand(
        f"reconstruct {TOWER} d.csv far.csv --band 0.1 60 --effort quick --out found.csv"
    )
    assert "Of the band from 0.1 to 60 Hz, the record gives only" in err
    assert "Data set 2 was left out" in err and len((out + err).splitlines()) <= 8
    assert_found(MU, 0.02)
