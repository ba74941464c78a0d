"""Time records as loggers and instruments write them."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
from files import CHAIN, GRAVITY, saved
from numpy.testing import assert_allclose

import gelfand_jax as gj
from gelfand_jax.io.measurements.channels import Stated
from gelfand_jax.io.measurements.read import read_recording

STEPS, DT = 400, 1 / 128
ROWS = np.arange(STEPS)
FORCE, MOTION = np.cos(0.2 * ROWS), np.sin(0.3 * ROWS)
HEADER = "time,force_3,acceleration_1"
JITTER = np.random.default_rng(0).normal(size=STEPS)


def table(stamps, header=HEADER, dropped=(), delimiter=","):
    rows = [
        [stamps[k], f"{FORCE[k]:.6f}", f"{MOTION[k]:.6f}"] for k in np.delete(ROWS, dropped or [])
    ]
    return "\n".join([header, *map(delimiter.join, rows), ""])


def printed(times, form=".7f"):
    return [format(x, form) for x in times]


def dated(form, start="2024-03-05 10:15:00", dt=DT):
    times = (datetime.fromisoformat(start) + timedelta(seconds=k * dt) for k in range(STEPS))
    return [x.strftime(form) for x in times]


def read(text, name="r.csv"):
    """The data, and all the notices."""
    with warnings.catch_warnings(record=True, action="always", category=gj.Notice) as seen:
        data = gj.io.read_problem(CHAIN, saved(name, text))[1]
    return data, " ".join(str(x.message) for x in seen)


def check(text, notice="", dt=DT, unit=1.0, error=1e-6):
    record, said = read(text)
    assert float(record.dt) == pytest.approx(dt, rel=2e-4)
    assert_allclose(record.source[0, :, 1], FORCE, atol=error)
    assert_allclose(record.response[0, :, 0] / unit, MOTION, atol=error)
    assert notice in said and bool(said) == bool(notice)


@pytest.mark.parametrize(
    ("dt", "form", "notice"),
    [
        (DT, ".3f", ""),
        (DT, ".4g", ""),
        (DT, ".2f", "too few digits"),
        (1 / 960, ".3f", "too few digits"),
        (1 / 2048, ".3f", "too few digits"),
    ],
)
def test_times_are_even_to_their_printed_digits(dt, form, notice):
    check(table(printed(dt * ROWS + 1e-4, form)), notice, dt)


def test_a_short_record_may_be_rounded_too():
    lines = table(printed(DT * ROWS, ".3f")).splitlines()[:17]
    assert float(read("\n".join(lines))[0].dt) == pytest.approx(DT, rel=0.005)


@pytest.mark.parametrize("share", [0.03, 0.15])
def test_stamps_may_jitter(share):
    check(table(printed(DT * (ROWS + share * JITTER))), "jitter by")


@pytest.mark.parametrize(
    ("stamps", "dt"),
    [
        (printed(DT * ROWS), DT),
        (printed(DT * ROWS, ".3f"), DT),
        (printed(DT * (ROWS + 0.03 * JITTER)), DT),
        # Here one dropped sample could pass for rounding.
        (printed(ROWS / 1000, ".3f"), 0.001),
    ],
)
def test_dropped_samples_are_bridged(stamps, dt):
    check(table(stamps, dropped=[200]), "1 in all, before line 202", dt, error=2e-3)
    check(table(stamps, dropped=[2, 90, 91]), "3 in all, before line 4, 91", dt, error=6e-3)


def test_a_row_with_no_values_is_a_dropped_sample():
    lines = table(printed(DT * ROWS)).splitlines()
    lines[50] = lines[50].split(",")[0] + ",NaN,"
    check("\n".join(lines), "before line 52", error=2e-3)


def test_each_shot_has_its_own_gaps():
    first = table(printed(DT * ROWS), dropped=[7]).splitlines()[1:]
    second = table(printed(9 + DT * ROWS)).splitlines()[1:]

    def shots(one, other):
        return "\n".join([f"shot,{HEADER}", *(f"1,{x}" for x in one), *(f"2,{x}" for x in other)])

    for other in (second, second[:-1]):
        record = read(shots(first, other))[0]
        assert_allclose(record.response[..., 0], [MOTION[: len(other)]] * 2, atol=2e-3)
    with pytest.raises(gj.InputError, match="differ in length"):
        read(shots(first, second[:-9]))
    with pytest.raises(gj.InputError, match="line 401: this shot has another step"):
        read(shots(first, table(printed(1.01 * DT * ROWS)).splitlines()[1:]))


MIDNIGHT = "2024-02-29 23:59:59"


@pytest.mark.parametrize(
    ("stamps", "dt"),
    [
        (dated("%Y-%m-%dT%H:%M:%S.%f+01:00", MIDNIGHT), DT),
        (dated("%H:%M:%S.%f", MIDNIGHT), DT),
        (dated("%d.%m.%Y %H:%M:%S.%f"), DT),
        (dated("%m/%d/%Y %I:%M:%S.%f %p", "2024-03-05 12:59:59"), DT),
        (dated("%M:%S.%f", MIDNIGHT), DT),
        (dated("%Y/%m/%d %H:%M", dt=86400), 86400),
        (dated("%H:%M:%S", dt=1 / 16), 1 / 16),
    ],
)
def test_dates_are_times(stamps, dt):
    check(table(stamps, HEADER.replace("time", "Timestamp")), "times of day", dt)


def test_the_date_may_have_its_own_column():
    check(table(dated("%j,%Y-%m-%d,%H:%M:%S.%f", MIDNIGHT), f"Index,Date,{HEADER}"), "at 128 Hz")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(printed(DT * ROWS), dropped=list(range(50, 57))), "line 52.*7 before this line"),
        (table(printed(DT * ROWS), dropped=list(range(5, 390, 9))), "43 in all"),
        (table(printed(DT * ROWS**1.01)), "do not rise evenly"),
        (table(printed(DT * np.where(ROWS < 200, ROWS, 1.02 * ROWS - 4))), "do not rise evenly"),
        (table(printed(DT * (ROWS % 200))), "line 202.*column shot"),
        (table(printed(ROWS - (ROWS >= 200), "d")), "line 202.*do not rise evenly"),
        (f"{HEADER}\n0,1,1\n1,1,1\n3,1,1\n", "do not rise evenly"),
        (f"{HEADER}\n0,,\n1,,\n", "no values"),
        (table(printed(ROWS, "d"), HEADER.replace("time", "timestamp")), "Give its unit"),
        (table(dated("%d/%m/%Y %H:%M:%S.%f", MIDNIGHT)), "line 130.*ambiguous"),
        (table(dated("%M:%S", dt=1)), "hours or minutes"),
        (table(["10:15:00", *printed(ROWS)]), "line 3.*no time of day"),
    ],
    ids=lambda x: x[-25:],
)
def test_what_is_no_even_clock_is_refused(text, message):
    with pytest.raises(gj.InputError, match=message):
        read(text)


SETTINGS = 'Model,DAQ 19"\nTime,10:15:00\nFrequency,128\nTime (s),3\n' + "Range,10\n" * 50


def test_a_table_under_settings():
    plain = table(printed(DT * ROWS))
    check(SETTINGS + plain)
    check(SETTINGS + plain + "End of data\n", "From line 456 on")
    assert read_recording(saved("r.csv", SETTINGS + plain), Stated())[0] == [1, 3]
    with pytest.raises(gj.InputError, match="line 55.*above the header"):
        read(SETTINGS.replace("Range,10\n", "\n") + "-1,2,3\n" + plain)


def test_units_in_a_row_of_their_own():
    check(table(printed(1000 * DT * ROWS), f"{HEADER}\n[ms],(N),g"), unit=GRAVITY)
    in_seconds = HEADER.replace("time", "time (s)")
    check(table(printed(DT * ROWS), f"{in_seconds}\ns,N,"))
    with pytest.raises(gj.InputError, match="line 2.*move them into the header"):
        read(table(printed(DT * ROWS), f"{in_seconds}\nms,N,"))
    response = read("frequency,3/1 real,3/1 imag\nkHz,g/N,g/N\n1,2,3\n2,4,5\n")[0]
    assert_allclose(response.values.ravel(), GRAVITY * np.array([2 + 3j, 4 + 5j]))


ANALYSER = (
    "Data Type:\tComplex\nTime:\t10:15:00\nX-Axis unit:\tkHz\nAmplitudeUnit:\t(m/s)/kN\n"
    "Signal:\t3\nReference:\t1\n\t\n1\t0.5\t2.5\t3.5\n2\t1.5\t4.5\t5.5\n3\t2.5\t6.5\t7.5\n"
)


def test_an_analyser_names_its_columns_in_its_settings():
    graph, response = gj.io.read_problem(CHAIN, saved("h.txt", ANALYSER))
    assert (graph.boundary, response.drives, response.quantity) == ((3,), (1,), "velocity")
    assert_allclose(1000 * response.values.ravel(), [2.5 + 3.5j, 4.5 + 5.5j, 6.5 + 7.5j])


@pytest.mark.parametrize(
    ("text", "options", "header"),
    [
        (ANALYSER.replace("Signal", "Name"), {}, "line 8.*is frequency_hz,LABEL real"),
        (ANALYSER.replace("Complex", "Real"), {"drive": 1}, "is frequency_hz,LABEL real"),
        ("Sample rate,128\n1,2\n3,4\n5,6\n", {}, "line 2.*is time,force_LABEL"),
        ("a,b\n", {}, "line 1.*for modes;.*for a time record"),
    ],
)
def test_a_table_with_no_header_is_told_that_of_its_kind(text, options, header):
    with pytest.raises(gj.InputError, match=header):
        gj.io.read_problem(CHAIN, saved("h.txt", text), **options)


OPENING = "LabVIEW Measurement\t\nWriter_Version\t2\nTime\t10:15:00.25\n***End_of_Header***\t\n\t\n"
SEGMENT = (
    "Channels\t2\t\t\nTime\t10:15:00.25\t10:15:00.25\t\nY_Unit_Label\tNewtons\tg\t\n"
    "X_Dimension\tTime\tTime\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.007813\t0.007813\t\n"
    "***End_of_Header***\t\t\t\nX_Value\tforce_3 (Trigger)\tacceleration_1\tComment"
)
LABVIEW = table(printed(DT * ROWS, ".6f"), OPENING + SEGMENT, delimiter="\t")


def with_own_times(text):
    """As LabVIEW writes it with a column of times for each channel."""
    lines = [line.split("\t") for line in text.splitlines()]
    for cells in lines[5:]:
        cells.insert(2, cells[0] if cells[0][0] in "0123456789" or cells[0] == "X_Value" else "")
    return "\n".join(map("\t".join, lines))


def test_labview():
    for text in (
        LABVIEW,
        LABVIEW.replace(".", ","),
        LABVIEW.replace("\t", ","),
        LABVIEW.replace("\n1.000000", f"\tknock\n\n{SEGMENT}\n1.000000"),
        with_own_times(LABVIEW),
    ):
        check(text, unit=GRAVITY)
    assert read_recording(saved("r.lvm", LABVIEW), Stated())[0] == [1, 3]


def test_labview_with_no_times():
    text = table([""] * STEPS, OPENING + SEGMENT, delimiter="\t")
    check(text, "Delta_X, 0.007813", unit=GRAVITY)
    check(text.replace("0.007813", "7.812500E-3"), unit=GRAVITY)
    with pytest.raises(gj.InputError, match="no Delta_X"):
        read(text.replace("Delta_X", "Other"))


def test_labview_segments_that_start_anew_are_shots():
    record, said = read(LABVIEW + LABVIEW.removeprefix(OPENING))
    assert_allclose(record.source[..., 1], [FORCE, FORCE], atol=1e-6)
    assert "2 shots" in said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LABVIEW.replace("acceleration_1", "Voltage"), "line 13.*names no vertex"),
        (LABVIEW.replace("\tTime\t\n", "\tFrequency\t\n"), "X_Value is frequency"),
        (LABVIEW.replace("0.007813\t\n", "0.5\t\n"), "differ in their times"),
        (with_own_times(LABVIEW).replace("\t1.000000\t", "\t7.0\t"), "differ in their times"),
        (LABVIEW + LABVIEW.replace("\tg\t", "\tm/s^2\t"), "units change"),
        (OPENING + SEGMENT, "no rows"),
    ],
    ids=lambda x: x[-25:],
)
def test_labview_files_that_are_refused(text, message):
    with pytest.raises(gj.InputError, match=message):
        read(text)


def test_a_foreign_format_is_named_with_what_to_convert_it_to():
    with pytest.raises(gj.InputError, match="k.dat: .*DMIG.*Matrix Market"):
        gj.io.read_network(saved("k.dat", "$ stiffness\nDMIG    KAAX   0   6   2   0   3\n"))
    with pytest.raises(gj.InputError, match="TDMS.*time,force_LABEL"):
        read(b"TDSm\0\0\0\0", "r.tdms")
    with pytest.raises(gj.InputError, match="binary.*time,force_LABEL"):
        read_recording(saved("r.bin", b"\1\2\0\0\0\0"), Stated())
    assert gj.io.read_network(saved("k.pch", "1,2\n")).vertices == (1, 2)
