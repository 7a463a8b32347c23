import re

import numpy as np
import pytest
import torch

from reference.frame import el_centro_path
from torchmeso import LimitError
from torchmeso.models import GroundMotion, read_ground_motion

G = 9.80665
VALUES = [0.0, 0.0063, -0.00364, 0.125, -0.25, 6e-05, 0.0311, -0.5, 0.007, 0.01, -0.02, 0.0]
ROWS = [(f"{0.02 * i:g}", f"{value:g}") for i, value in enumerate(VALUES)]
WRAPPED = "\n".join("".join(f"{value:15.7E}" for value in VALUES[i : i + 5]) for i in range(0, 12, 5)) + "\n"
PEER = "PEER NGA STRONG MOTION DATABASE RECORD\nSomewhere, 5/19/1940, Array #9, 180\n"
PEER += "ACCELERATION TIME SERIES IN UNITS OF G\n"


def table(head="time,acc (g)", row="{},{}", rows=ROWS):
    return "".join(line + "\n" for line in [head, *(row.format(*cells) for cells in rows)] if line)


LAYOUTS = {
    "csv": table(),
    "semicolons": table("time;acc (g)", "{};{}"),
    "decimal commas": table("Zeit [s];Beschleunigung [g]", "{};{}").replace(".", ","),
    "quoted decimal commas": table('"time","acc (g)"', '"{}","{}"').replace(".", ","),
    "tabs": table("Time (s)\tAcc. (g)", "{}\t{}"),
    "tabs and decimal commas": table("t\tacc (g)", "{}\t{}").replace(".", ","),
    "spaces": table("# Time (s) Acceleration (g)", "  {}   {}"),
    "spaces and decimal commas": table("time  acc (g)", "{} {}").replace(".", ","),
    "commas and spaces": table("time, acc_g", "{}, {}"),
    "row of units": table("time,acceleration\ns,g"),
    "unit in a title": table("Units: g\ntime,acc"),
    "unit in a title, no names": table("Acceleration in g", "{} {}"),
    "spare separators": table(",,\n,time,acc (g),,", ",{},{},,") + ",,,\n",
    "index column": table(",time,acc (g)", "{},{},{}", [(i, *row) for i, row in enumerate(ROWS)]),
    "notes column": table("time,acc (g),note", "{},{},ok"),
    "swapped columns": table("acc (g),time", "{1},{0}"),
    "more quantities": table("Time [s],Velocity [m/s],Acceleration [g]", "{},0.5,{}"),
    "milliseconds": table("time (ms),acc (g)", rows=[(20 * i, value) for i, value in enumerate(VALUES)]),
    "closing remark": table() + "End of record\n",
    "one column": table("dt = 0.02 s\nacc (g)", "{1}"),
    "one column, decimal commas": table("dt = 0.02 s\nacc (g)", "{1}").replace(".", ","),
    "sampling rate": table("Sampling rate (Hz): 50\nacc (g)", "{1}"),
    "sampling rate, then thinned": table("Sampling rate: 200 Hz\ntime,acc (g)"),
    "made for a spectrum": table("Response spectrum compatible motion\ntime,acc (g)"),
    "count and step first": table("Units: g\n12 0.02", "{} {}"),
    "count and step, wrapped": "Units: g\n12 0.02\n" + WRAPPED,
    "count and step, wrapped, a line to a cell": ("Units: g\n12 0.02\n" + WRAPPED).replace("\n", ";\n"),
    "a filter's band for a title": table("0.2-15.0\ntime,acc (g)"),
    "new AT2": PEER + "NPTS=   12, DT=   .0200 SEC,\n" + WRAPPED,
    "old AT2": PEER + "12    0.0200    NPTS, DT\n" + WRAPPED,
    "AT2, filter line": PEER[:-1] + ".  FILTER POINTS: HP=0.2 Hz LP=15.0 Hz\nNPTS= 12, DT= .02000 SEC\n" + WRAPPED,
    "AT2, decimal commas": (PEER + "NPTS=   12, DT=   .0200 SEC,\n" + WRAPPED).replace(".", ","),
    "old AT2, decimal commas": (PEER + "12    0.0200    NPTS, DT\n" + WRAPPED).replace(".", ","),
    "AT2, numbers touching": PEER + "NPTS= 12, DT= .02\n" + re.sub(" +-", "-", WRAPPED),
    "AT2, tabs": PEER + "NPTS= 12, DT= .02\n" + re.sub(" +", "\t", WRAPPED),
    "AT2, semicolons": re.sub(" +", ";", PEER + "NPTS= 12, DT= .02 SEC\n" + WRAPPED),
    "AT2 header over columns": PEER + "NPTS= 12, DT= .02 SEC\n" + table("", "{} {}"),
}
SAVINGS = {
    "plain": str.encode,
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without BOM": lambda text: text.encode("utf-16-be"),
    "UTF-16 without BOM, title in Japanese": lambda text: ("地震\n" + text).encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "titles": lambda text: ("Séisme 1995\n1940 Imperial\nPeak 0.5 g; station 117, 180\n" + text).encode("cp1252"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_and_saving_make_no_difference(read, layout):
    for name, saving in SAVINGS.items():
        record = read(saving(LAYOUTS[layout]))
        assert record.dt == pytest.approx(0.02, rel=1e-12), name
        np.testing.assert_allclose(record.acceleration, G * np.array(VALUES), err_msg=name)
        np.testing.assert_allclose(record.t, 0.02 * np.arange(12), err_msg=name)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        ("m/s2", 1),
        ("m/s²", 1),
        ("m s^-2", 1),
        ("cm/sec/sec", 0.01),
        ("Gal", 0.01),
        ("mm/s^2", 1e-3),
        ("in/s**2", 0.0254),
        ("ft/s2", 0.3048),
        ("mg", G / 1000),
        ("%g", G / 100),
    ],
)
def test_units_in_the_file_and_as_an_argument(read, unit, factor):
    assert read(table(f"time,acc ({unit})")).peak.item() == pytest.approx(0.5 * factor)
    assert read(table("time,acc"), units=unit).peak.item() == pytest.approx(0.5 * factor)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table("time,acc"), {}, "line 2: .*no known unit.*`units`"),
        (table("time,a_g"), {}, "no known unit"),
        (table("time,acc (0.001 g)"), {}, "no known unit"),
        (table("Peak acceleration 0.5 g\ntime,acc"), {}, "no known unit"),
        (table("acc (g)", "{1}"), {}, "line 2: .*no time step.*`dt`"),
        (table(rows=[(i + 1, value) for i, value in enumerate(VALUES)], head="step,acc (g)"), {}, "no time step"),
        (table(rows=ROWS[:5] + ROWS[6:]), {}, "line 7: .*0.08 to 0.12 s: a gap"),
        (table(rows=ROWS[:5] + ROWS[4:]), {}, "line 7: .*must rise"),
        (table().replace("0.08,", "0.085,"), {}, "line [67]: .*uneven"),
        (table().replace("0.125", ""), {}, "line 5: the acceleration is missing"),
        (table().replace("0.125", "NaN"), {}, "line 5: the acceleration is missing"),
        (table().replace("0.125", "1e999"), {}, "line 5: .*not a number"),
        (table().replace("\n0,0\n", "\n0,n/a\n"), {}, "line 2: the acceleration is missing"),
        (table().replace("\n0,0\n", "\nabout 0,0\n"), {}, "line 2: the time 'about 0' is not a number"),
        (table().replace("0.22,0\n", "0.22\n"), {}, "line 13: the acceleration is missing"),
        (table(row="{},{} g"), {}, "line 2: the acceleration '0 g' is not a number"),
        (table().replace(".", ","), {}, "line 3: .*semicolons"),
        (LAYOUTS["decimal commas"].replace("0,125", "1.250"), {}, "line 5: .*thousands"),
        (LAYOUTS["new AT2"].replace("=   12", "=   13"), {}, "line 4: .*13 samples, but 12"),
        (LAYOUTS["old AT2"].replace("12    ", "11    "), {}, "line 4: .*11 samples, but 12"),
        (LAYOUTS["count and step first"].replace("12 0.02", "20 0.02"), {}, "line 2: .*20 samples, but 12"),
        (LAYOUTS["count and step first"].replace("12 0.02", "12 0.01"), {}, "line 2: .*0.01 s.*0.02 s"),
        (LAYOUTS["new AT2"].replace(", DT=   .0200 SEC", ""), {}, "line 5: .*no time step"),
        (LAYOUTS["new AT2"].replace(".0200", ".0000"), {}, "line 4: .*must be positive"),
        (LAYOUTS["new AT2"].replace("1.2500000E-01", "*************"), {}, "line 5: .*missing"),
        (LAYOUTS["new AT2"].replace("ACCELERATION", "VELOCITY"), {}, "line 3: .*velocity"),
        (table("time,velocity (cm/s)"), {"units": "g"}, "line 1: .*not an acceleration"),
        (table("time (min),acc (g)"), {}, "line 1: .*'min'"),
        (table(), {"dt": 0.01}, "time step is 0.02 s, but `dt` is 0.01"),
        (table(), {"units": "gal"}, "line 1: .*`units`"),
        (table(), {"units": "furlongs"}, "`units` is 'furlongs'"),
        (table(), {"dt": 0.0}, "`dt` must be a positive"),
        (table(), {"column": "up"}, "`column`='up'"),
        (table("time,NS (g),EW (g)", "{},{},0.25"), {}, r"`column` as one of 1 \(ns \(g\)\), 2"),
        (WRAPPED, {"dt": 0.02, "units": "g"}, "column='all'"),
        (table("Period (s),Sa (g)"), {}, "line 1: .*spectrum"),
        (table("T (s),PSA (g)"), {}, "line 1: .*spectrum"),
        (table("Frequency,Amplitude (g)"), {}, "line 1: .*spectrum"),
        (table("Response spectrum, 5 % damping"), {"units": "g"}, "line 1: .*spectrum"),
        (table("time,mass (g)"), {}, "not an acceleration"),
        (table("time,force (kN)"), {}, "not an acceleration"),
        (table("Units: counts\ntime,acc"), {"units": "gal"}, "line 1: .*counts"),
        (LAYOUTS["sampling rate"], {"dt": 0.01}, "line 1: .*0.02 s, but `dt`"),
        (table("No. of points: 20\nacc (g)", "{1}"), {"dt": 0.01}, "20 samples, but 12"),
        ('t,acc (cm/s2)\n0,0\n1,"1,280"\n2,-64\n', {}, "line 3: '1,280' is ambiguous"),
        ("t\tacc (cm/s2)\n0\t0\n1\t1,280\n2\t-2,100\n", {}, "line 3: '1,280' is ambiguous"),
        ("t;acc (cm/s2)\n0;0\n1;1.280\n2;-640\n", {}, "line 3: '1.280' is ambiguous"),
        ("t,acc (cm/s2)\n0,0\n1,1,280\n2,-640\n", {}, "line 3: .*semicolons"),
        ("acc (gal),time\nn/a,0\n3,1\n5,2\n", {"dt": 1}, "line 2: the acceleration is missing"),
        (table("NS,EW,UD", "{1},{1},{1}"), {"dt": 0.02, "units": "g", "column": "all"}, "side by side"),
        (table(), {"dt": 0.02, "column": "all"}, "side by side"),
        ("time,acc (g)\n", {}, "no rows of numbers"),
        (b"PK\x03\x04\x14\x00", {}, "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_fault_is_named_with_its_line(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_column_picks_a_component(read):
    content = table("time,NS (g),EW (gal)", "{},{},0.25")
    assert read(content, column="NS").peak.item() == pytest.approx(0.5 * G)
    assert read(content, column=2).peak.item() == pytest.approx(0.0025)
    np.testing.assert_allclose(read(WRAPPED, dt=0.02, units="m/s2", column="all").acceleration, VALUES)


def test_all_takes_no_count_and_step_for_samples(read):
    assert len(read(LAYOUTS["count and step, wrapped, a line to a cell"], dt=0.02, column="all")) == 12


def test_all_tells_components_from_values_that_run_on_without_any_names(read):
    values = read_ground_motion(el_centro_path()).acceleration.cpu().numpy()
    options = {"dt": 0.02, "units": "m/s2", "column": "all"}
    for series in (values, np.random.default_rng(0).normal(size=300)):
        text = "Acceleration in m/s2\n" + table("", "{} {} {}", series.reshape(-1, 3))
        np.testing.assert_allclose(read(text, **options).acceleration, series)
    with pytest.raises(ValueError, match="side by side"):
        read(table("", "{} {} {}", values.reshape(3, -1).T), **options)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("values", [[5, -3, 12, 0], [5, 3, 12, 1], [0.5, 3, -1.25, 2]])
def test_whole_times_in_the_second_column(read, values, first):
    record = read(table("Acceleration (cm/s2),Time (s)", rows=zip(values, range(first, first + 4), strict=True)))
    assert (record.dt, record.start) == (1, first)
    np.testing.assert_allclose(record.acceleration, np.array(values) / 100)


def test_three_decimals_are_read_where_the_file_shows_them_to_be_decimals(read):
    for content in ("t;acc (gal)\n0;0,005\n1;1,280\n", "t;acc (gal)\n0;0\n0,5;1,280\n", "t,acc (gal)\n0,0\n1,1.280\n"):
        assert read(content).peak.item() == pytest.approx(0.0128)


@pytest.mark.parametrize("last", ["-.7003243E-0", "-.7003243E-", "-.7003243", "-.7003243\n", "-.70", "-"])
def test_a_file_cut_within_its_last_number(read, last):
    start = PEER + "NPTS= 4, DT= .02 SEC\n   .1000000E-02   .2000000E-01  -.3000000E-02  "
    assert read(start + "-.7003243E-02").acceleration[-1].item() == pytest.approx(-0.007003243 * G)
    with pytest.raises(ValueError, match="line 5"):
        read(start + last)


def test_a_short_last_number_is_whole_if_its_line_ends(read):
    content = table(rows=[(t, f"{float(value):.5f}") for t, value in ROWS]) + "0.24,0.1"
    assert len(read(content + "\n")) == 13
    with pytest.raises(ValueError, match=r"line 14: .*cut short"):
        read(content)


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "large.txt").open("wb") as file:
        file.truncate(64 * 2**20 + 1)
    with pytest.raises(LimitError, match="cut the record"):
        read_ground_motion(tmp_path / "large.txt")


def test_times_rounded_in_print_are_even(read):
    record = read(table(rows=[(f"{i / 256:.3f}", i % 3) for i in range(1025)]))
    assert record.dt == 1 / 256


def test_record_is_linear_between_samples_and_zero_outside():
    record = GroundMotion([1.0, 3.0, -1.0], 0.5, start=1.0)
    t, expected = [0.9, 1.0, 1.25, 1.875, 2.0, 2.1], [0, 1, 2, 0, -1, 0]
    assert record.at(torch.tensor(t)).tolist() == pytest.approx(expected)
    assert [record._at_quickly(time) for time in t] == pytest.approx(expected)


def test_packaged_records():
    record = read_ground_motion(el_centro_path())
    assert (len(record), record.dt, record.peak.item()) == (1560, 0.02, pytest.approx(0.31882 * G))
    paths = sorted(el_centro_path().parent.glob("*/*.AT2"))
    assert paths
    for path in paths:
        values = np.array(path.read_text().split("\n", 4)[4].split(), dtype=float)
        np.testing.assert_allclose(read_ground_motion(path).acceleration, G * values)


@pytest.mark.parametrize(
    ("name", "count", "dt", "peak"),
    [
        ("elcentro_chopra.csv", 1560, 0.02, 0.31882),
        ("RSN6_IMPVALL.I_I-ELC180-hor1.AT2", 5372, 0.01, 0.2807955),
        ("NIS090.AT2", 4096, 0.01, 0.502749),
        ("RSN175_IMPVALL.H_H-E12140.AT2", 7814, 0.005, 0.1449186),
        ("ChiChi.txt", 11800, 0.005, 0.1828707),
        ("test_motion_avd.csv", 4684, 0.01, 0.1437309),
    ],
)
def test_third_party_records(shared_data, name, count, dt, peak):
    record = read_ground_motion(shared_data / "ground-motions" / name, units="g" if name == "ChiChi.txt" else None)
    assert (len(record.t), record.dt) == (count, dt)
    assert record.peak.item() / G == pytest.approx(peak, rel=1e-6)
