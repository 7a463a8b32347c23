"""The agencies' formats: small files written here to each layout, and the agencies' own where they are at hand."""

import numpy as np
import pytest

from torchmeso.models import read_ground_motion

# In cm/s². Some fill their fields, so that numbers touch with and without a minus sign.
GAL = np.array(
    [0, 1.5, -2.25, 104.5, 212.75, -99.5, -12.125, 3, -0.5, 7.75, 0.25, -1, 6.5, -3.5, 2, 0.125, -8, 4, 9, -6]
)


def lines(values, form, each):
    cells = [format(value, form) for value in values]
    return "".join("".join(cells[i : i + each]) + "\n" for i in range(0, len(cells), each))


def knet(counts, seconds=0.2):
    return (
        "Origin Time       2001/02/03 04:05:00\nLat.              35.0\nLong.             135.0\nDepth. (km)       10\n"
        "Mag.              5.0\nStation Code      XYZ001\nStation Lat.      35.1\nStation Long.     135.1\n"
        "Station Height(m) 5\nRecord Time       2001/02/03 04:05:06\nSampling Freq(Hz) 100Hz\n"
        f"Duration Time(s)  {seconds}\nDir.              N-S\nScale Factor      2000(gal)/8388608\n"
        "Max. Acc. (gal)   1.000\nLast Correction   2001/02/03 04:05:06\nMemo.             \n" + lines(counts, "9d", 8)
    )


def esm():
    return (
        "EVENT_NAME: NOWHERE\nEVENT_DEPTH_KM: 9.0\nSTATION_NAME: Hall,Town,Land\nSAMPLING_INTERVAL_S: 0.010000\n"
        "NDATA: 20\nDURATION_S: 0.200\nSTREAM: HNE\nUNITS: cm/s^2\nFULL_SCALE_G: 2\nPGA_CM/S^2: 212.75\n"
        "DATA_TYPE: ACCELERATION\nUSER4: 12 13\nUSER5: \n" + lines(GAL, ".6f", 1)
    )


def smc(rate=100.0):
    whole, real = [-32768] * 48, [1.7e38] * 50
    whole[15:17], real[1] = [2, 20], rate
    values = lines(GAL, "11.4E", 8).replace("E+0", "E+").replace("E-0", "E-")
    title = "2 CORRECTED ACCELEROGRAM\n*\nXYZ\n  2001 2 3\n*\nstation = Town component= 360\n" + "*\n" * 5
    return title + lines(whole, "10d", 8) + lines(real, "15.7E", 5) + "|\n| 1 remark, 2 numbers\n" + values


def cosmos(values=GAL, name="90 deg"):
    real = [-999.0] * 100
    real[33], real[61] = 0.005, 10.0  # the recorder's step in s, and the record's in ms
    return (
        f"Corrected acceleration    (Format v01.20 with 13 text lines)\nSta Chan  1: {name} (Rcrdr Chan  1)\n"
        f" 100 Integer-header values follow on  10 lines, Format= (10I8)\n{lines([-999] * 100, '8d', 10)}"
        f" 100 Real-header values follow on  17 lines, Format= (6F13.6)\n{lines(real, '13.6f', 6)}"
        '   1 Comment line(s) follow, each starting with a "|":\n| 20 points, in g\n'
        f"  20 acceleration pts, approx  0 secs, units=cm/sec2(04),Format=(6F9.5)\n{lines(values, '9.5f', 6)}"
        "End-of-data for Chan  1 acceleration\n"
    )


def v2(values=GAL, name="90 deg", style=".  (UNITS: CM/SEC/SEC)", form="10.3f"):
    return (
        f"CORRECTED ACCELEROGRAM   12345-S1   CHAN  1: {name}     FROM\nUNCORRECTED ACCELEROGRAM DATA\n"
        f"  20 POINTS OF INSTRUMENT- AND BASELINE-CORRECTED ACCEL, VELOC AND DISPL DATA\n{lines(range(100), '5d', 16)}"
        f"  20 POINTS OF ACCEL DATA EQUALLY SPACED AT  .010 SEC{style}\n{lines(values, form, 8)}"
        f"  20 POINTS OF VELOC DATA EQUALLY SPACED AT  .010 SEC.  (UNITS: CM/SEC)\n{lines(values / 7, form, 8)}"
        "/&  ----------  END OF DATA FOR CHANNEL  1  ----------\n"
    )


COUNTS = np.round(GAL * 8388608 / 2000).astype(int) - 12000
FILES = {
    "K-NET": knet(COUNTS),
    "ESM": esm(),
    "SMC": smc(),
    "COSMOS": cosmos(),
    "old V2": v2(),
    "new V2": v2(style=", in cm/sec2. (8f10.6)", form="10.6f"),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_needs_no_arguments_however_it_was_saved(read, name):
    text, expected = FILES[name], (GAL - GAL.mean() * (name == "K-NET")) / 100
    saved = [text, text.replace("\n", "\r\n"), text.encode("utf-16"), text.upper(), text.rstrip(), "Mine\n\n" + text]
    for content in [*saved, text.replace("\n", "  \n\n")]:
        record = read(content)
        assert record.dt == 0.01
        np.testing.assert_allclose(record.acceleration, expected, atol=3e-6)
    np.testing.assert_allclose(read(text, dt=0.01, units="gal", column=0).acceleration, expected, atol=3e-6)


def test_counts_are_scaled(read):
    assert read(knet([4194, -4194] * 50, seconds=1)).peak.item() == pytest.approx(0.0100, abs=1e-6)


@pytest.mark.parametrize("name", FILES)
def test_arguments_cannot_overrule_a_header(read, name):
    with pytest.raises(ValueError, match=r"time step is 0\.01 s, but `dt` is 0\.02"):
        read(FILES[name], dt=0.02)
    with pytest.raises(ValueError, match="`units`"):
        read(FILES[name], units="g")


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_anywhere_is_refused_or_whole(read, name):
    text, whole, refusals = FILES[name], read(FILES[name]).acceleration, 0
    for end in [*range(0, len(text) - 500, 37), *range(max(len(text) - 500, 0), len(text))]:
        try:
            record = read(text[:end])
        except ValueError:
            refusals += 1
        else:
            assert record.acceleration.equal(whole), text[:end]
    assert refusals > 100


@pytest.mark.parametrize("write", [v2, cosmos])
def test_column_picks_a_channel(read, write):
    text = write(GAL, "90 deg") + write(GAL / 2, "Up") + write(GAL / 4, "360 deg")
    for column, share in [(0, 1), (1, 2), (2, 4), ("UP", 2), ("360", 4), ("90 Deg", 1)]:
        np.testing.assert_allclose(read(text, column=column).acceleration, GAL / share / 100, atol=1e-5)
    for column in (None, "all", 3, "down"):
        with pytest.raises(ValueError, match=r"one of 0 \(90 deg\), 1 \(up\), 2 \(360 deg\)"):
            read(text, column=column)


def test_files_joined_end_to_end_are_channels(read):
    text = knet(COUNTS) + knet(COUNTS).replace("N-S", "U-D").replace("2000(", "4000(")
    assert read(text, column="u-d").peak.item() == pytest.approx(2 * read(text, column=0).peak.item())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (esm().replace("ACCELERATION", "VELOCITY"), "line 11: this ESM file holds 'velocity'"),
        (esm().replace("ACCELERATION", "ACCELERATION RESPONSE SPECTRUM"), "spectrum"),
        (esm().replace("NDATA: 20", "NDATA: 21"), "line 5: .*21 samples, but 20"),
        (esm().replace("1.500000", "oops"), "line 15: .*'oops' is not a number"),
        (smc().replace("2 CORRECTED ACCELEROGRAM", "4 DISPLACEMENT"), "line 1: this SMC file holds 'displacement'"),
        (smc(rate=1.7e38), "line 18: .*uneven"),
        (cosmos().replace("cm/sec2(04)", "counts (50)"), "'counts'"),
        (cosmos().replace("acceleration", "velocity"), "holds 'velocity'"),
        (knet(COUNTS, seconds=1), "line 12: .*100 samples, but 20"),
        ("Corrected accelerogram 20010203_XYZ GNS Science\n" + lines(GAL, "8.1f", 10), "GeoNet file"),
        ("Uncorrected Accelerogram Data\nChan  1: 90 Deg\n" + lines(GAL, "9.3f", 8), "V1 .uncorrected. file"),
        ("Some agency\n" + lines(range(20), "4d", 10) + lines(np.tile(GAL, 3), "9.3f", 5), "format is not known"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_refusal_has_the_true_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("name", "column", "count", "dt", "peak"),
    [
        ("AOM0011801241951.EW", None, 10200, 0.01, pytest.approx(0.04078, abs=5e-6)),
        ("HI.ARS1.HNE.ASC", None, 19128, 0.005, pytest.approx(0.00300022)),
        ("0111a.smc", None, 6001, 0.005, pytest.approx(1.044078, abs=5e-5)),
        ("ce36456p_CE36456.V2", 0, 3251, 0.02, pytest.approx(2.67957)),
        ("ce36456p_CE36456.V2", "up", 3250, 0.02, pytest.approx(0.94805)),
        ("ce36456p_CE36456.V2", 2, 3250, 0.02, pytest.approx(2.56231)),
        ("Cosmos12TimeSeriesTest.v1", None, 7000, 0.01, pytest.approx(1.61962, abs=5e-6)),
    ],
)
def test_the_agencies_own_files_have_the_peaks_that_their_headers_state(shared_data, name, column, count, dt, peak):
    record = read_ground_motion(shared_data / "ground-motions" / name, column=column)
    assert (len(record), record.dt, record.peak.item()) == (count, dt, peak)
