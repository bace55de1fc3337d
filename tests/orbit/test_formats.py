"""The readers, on small files written here."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.orbit.estimation.tracking import mismatches
from blocknorm.orbit.formats.antex import read_antex
from blocknorm.orbit.formats.clock import read_clocks
from blocknorm.orbit.formats.icgem import read_gravity
from blocknorm.orbit.formats.rinex import read_observations
from blocknorm.orbit.formats.sp3 import read_sp3
from blocknorm.orbit.models.constellation import Constellation, merge
from blocknorm.orbit.models.dynamics import LIGHT
from blocknorm.orbit.models.earth import Earth
from tests.orbit.editing import header

NOON = np.datetime64("2010-07-01T12:00", "ns")
SECOND = np.timedelta64(1, "s")


def fields(*values, flag=" "):
    return "".join(" " * 16 if x is None else f"{x:14.3f}{flag} " for x in values).rstrip() + "\n"


RINEX_2 = (
    header(
        ("     2.11           OBSERVATION DATA    M (MIXED)", "RINEX VERSION / TYPE"),
        ("    10    C1    S1    S2    D1    D2    P2    L2    P1    C5", "# / TYPES OF OBSERV"),
        ("          L1", "# / TYPES OF OBSERV"),
        ("", "END OF HEADER"),
    )
    + " 10  7  1 12  0  0.0000000  0 14  1"
    + "".join(f"R{k:02d}" for k in range(1, 12))
    + f"\n{'':32}S20G 7\n"
    + fields(21.5, 9, 9, 9, 9)
    + fields(22, 12, 21, 9, 11, flag="4")
    + 12 * (fields(5) + "\n")
    + fields(31.5)
    + fields(32, 42, 0, None, 41, flag="5")
    + " 10  7  1 12  0  5.0000000  5  0\n"
    + " 10  7  1 12  0  0.0000000  6  1G 7\n\n"
    + fields(None, 1)
    + f"{'':28}4  2\n"
    + header(
        ("A new receiver", "COMMENT"), ("     4    L1    L2    P1    P2", "# / TYPES OF OBSERV")
    )
    + " 10  7  1 12  0 10.5000000  1  1G01\n"
    + fields(1, None, 3, 4)
)
RINEX_3 = (
    header(
        ("     3.04           OBSERVATION DATA    M", "RINEX VERSION / TYPE"),
        ("E    2 C1X L1X", "SYS / # / OBS TYPES"),
        ("G   14 C1C L1C D1C S1C C1W S1W C2W L2W D2W S2W C5Q L5Q C2L", "SYS / # / OBS TYPES"),
        ("       L2L", "SYS / # / OBS TYPES"),
        ("G   10  1 L1C", "SYS / SCALE FACTOR"),
        ("  2010     7     1    12     0    0.0000000     GPS", "TIME OF FIRST OBS"),
        ("", "END OF HEADER"),
    )
    + "> 2010 07 01 12 00  0.0000000  0  3\n"
    + ("G03" + fields(21.5, 110, 9, 9, 21, 9, 22, 12, 9, 9, 9, 9, 22.5, 12.5))
    + ("E11" + fields(5, 5))
    + ("G04" + fields(31.5, 410, *[None] * 10, 32.5, 42.5, flag="1"))
    + f">{'':30}4  1\n"
    + header(("An event", "COMMENT"))
)
SP3 = """\
#dV2010  7  1 12  0  0.00000000       2 ORBIT IGS14 FIT  XYZ
## 1590 388800.00000000   900.00000000 55378 0.5000000000000
+    3   G01G02R03
%c M  cc GPS ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc
/* A comment
*  2010  7  1 12  0  0.00000000
P  1  11000.000001 -12000.000000  13000.000000     10.000000
EP    55   55   55     222
V  1      1.000000      2.000000      3.000000      0.000000
PG02      0.000000      0.000000      0.000000     20.000000
PR03  14000.000000  15000.000000  16000.000000 999999.999999
*  2010  7  1 12 15  0.00000000
PG01  11000.000000 -12000.000000  13000.000000                                M
EOF
"""
CLOCK = header(("     3.00           C", "RINEX VERSION / TYPE"), ("", "END OF HEADER")) + (
    "AR ABCD 2010 07 01 12 00  0.000000  1    0.500000000000E-07\n"
    "AS G01  2010 07 01 12 00  0.000000  4   -0.125000000000D-03  0.100000000000E-10\n"
    " 0.100000000000E-11  0.100000000000E-13\n"
    "AS G02       2010 07 01 12 00  0.000000  1    2.500000000000e-04\n"
    "AS G03  2010 07 01 12 00  0.000000  1    0.999999999999E+00\n"
)


def band(name, up, kind="FREQUENCY"):
    return (
        header(
            (f"   {name}", f"START OF {kind}"),
            (f"    100.00      0.00{up:10.2f}", "NORTH / EAST / UP"),
        )
        + f"   NOAZI{up / 100:8.2f}   -2.00    3.00\n     0.0    9.00    9.00    9.00\n"
        + header((f"   {name}", f"END OF {kind}"))
    )


ANTEX = (
    header(
        ("     1.4            M", "ANTEX VERSION / SYST"),
        ("A", "PCV TYPE / REFANT"),
        ("", "END OF HEADER"),
        ("", "START OF ANTENNA"),
        ("BLOCK IIF           G25                 G062      2010-022A", "TYPE / SERIAL NO"),
        ("     0.0  14.0   7.0", "ZEN1 / ZEN2 / DZEN"),
        ("  2010     7     1    12     0    0.0000000", "VALID FROM"),
    )
    + band("G01", 1500)
    + band("G01", 1, "FREQ RMS")
    + band("G02", 1400)
    + header(("", "END OF ANTENNA"))
)
ICGEM = """\
radius of the Earth, and other prose
begin_of_head
earth_gravity_constant 0.3986004415D+15
radius 6378136.3
max_degree 2
tide_system tide_free
end_of_head
gfc 2 0 -0.48D-03 0.0 0 0
gfc 2 1 1e-9 2e-9 0 0
gfct 2 2 2e-6 -1e-6 0 0 20080701
trnd 2 2 1e-8 0 0 0
acos 2 2 0 1e-8 0 0 4.0
asin 2 2 1e-9 0 0 0 8.0
"""


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def gravity(path):
    return read_gravity(path, degree=120, time=NOON)


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "file"

    return write


@pytest.mark.parametrize(
    "save",
    [
        str,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: gzip.compress(text.encode("utf-16")),
        lambda text: bz2.compress(text.encode()),
        lambda text: zipped(only=text),
        lambda text: zipped(header="<xml/>", data=gzip.compress(text.encode()), clocks=CLOCK),
    ],
)
def test_rinex_2_with_many_types_and_satellites_and_events(file, save):
    records = read_observations(file(save(RINEX_2)))
    assert records.prn.tolist() == [1, 7, 1]
    assert ((records.time - NOON) / np.timedelta64(1, "s")).tolist() == [0, 0, 10.5]
    np.testing.assert_array_equal(
        records.values, [[11, 12, 21, 22], [41, 42, 31.5, 32], [1, np.nan, 3, 4]]
    )
    assert records.lost_lock.tolist() == [False, True, True]
    assert records.skipped == {"R": 11, "S": 1}


def test_rinex_3_takes_the_best_signals_present(file):
    records = read_observations(file(RINEX_3))
    assert records.values.tolist() == [[11, 12, 21, 22], [41, 42.5, 31.5, 32.5]]
    assert records.lost_lock.tolist() == [False, True]
    assert records.skipped == {"E": 1}


@pytest.mark.parametrize("version", "abcd")
def test_sp3_leaves_out_what_is_marked_missing(file, version):
    ephemeris = read_sp3(file(SP3.replace("#d", f"#{version}")))
    assert ephemeris.frame == "IGS14"
    assert np.isnan(ephemeris.positions["G01"].pop(NOON + 900 * SECOND)).all()  # a manoeuvre
    assert ephemeris.positions == {
        "G01": {NOON: pytest.approx([11e6 + 1e-3, -12e6, 13e6], abs=1e-6)},
        "R03": {NOON: [14e6, 15e6, 16e6]},
    }
    assert ephemeris.clocks == {
        "G01": {NOON: pytest.approx(1e-5)},
        "G02": {NOON: pytest.approx(2e-5)},
    }


def test_clocks_of_old_and_new_versions(file):
    assert read_clocks(file(CLOCK)) == {"G01": {NOON: -1.25e-4}, "G02": {NOON: 2.5e-4}}


def test_antex(file):
    (antenna,) = read_antex(file(ANTEX))
    assert (antenna.prn, antenna.start, antenna.nadir.tolist()) == (25, NOON, [0, 7, 14])
    np.testing.assert_allclose(antenna.offset, [[0.1, 0, 1.5], [0.1, 0, 1.4]])
    np.testing.assert_allclose(antenna.pattern, [[0.015, -0.002, 0.003], [0.014, -0.002, 0.003]])


def test_gravity_is_evaluated_at_the_arcs_time(file):
    field = gravity(file(ICGEM))  # two years after its epoch
    assert (field.gm, field.radius, field.degree) == (3.986004415e14, 6378136.3, 2)
    assert field.coefficients[0, 0] == 1
    np.testing.assert_allclose(field.coefficients[2], [-4.8e-4, 1e-9 - 2e-9j, 2.021e-6 + 1.01e-6j])


def test_gravity_in_time_spans_and_with_the_permanent_tide(file):
    text = ICGEM[: ICGEM.index("gfct")].replace("tide_free", "zero tide\nformat icgem2.0") + (
        "gfct 2 2 9e-6 0 0 0 20000101.0000 20080701.0000\n"
        "trnd 2 2 9e-8 0 0 0 20000101.0000 20080701.0000\n"
        "gfct 2 2 2e-6 0 0 0 20080701.0000 20200101.0000\n"
        "trnd 2 2 1e-8 0 0 0 20080701.0000 20200101.0000\n"
    )
    np.testing.assert_allclose(
        gravity(file(text)).coefficients[2, ::2], [-4.8e-4 + 4.201e-9, 2.02e-6]
    )


@pytest.mark.parametrize("types", ["     2    L1    L2", ""])
def test_rinex_2_20_scales_its_observations(file, types):
    scale = header((f"    10{types}", "OBS SCALE FACTOR"), ("", "END OF HEADER"))
    records = read_observations(file(RINEX_2.replace(header(("", "END OF HEADER")), scale)))
    assert records.values[0].tolist() == [1.1, 1.2, *([21, 22] if types else [2.1, 2.2])]


def test_another_signal_or_half_cycles_start_a_new_ambiguity(file):
    text = RINEX_3[: RINEX_3.index("> 2010")]
    for k, (skipped, flag) in enumerate([(4, " "), (4, " "), (10, " "), (10, "2"), (10, "2")]):
        text += f"> 2010 07 01 12 00{k:11.7f}  0  1\nG03"
        text += fields(21, 110, *[None] * skipped, 22, 12, flag=flag)
    assert read_observations(file(text)).lost_lock.tolist() == [False, False, True, True, False]


@pytest.mark.parametrize(
    ("field", "seconds"),
    [
        ("M  cc UTC", 15),
        ("M  cc TAI", -19),
        ("M  cc BDT", 14),
        ("M cc UTC", 15),
        ("M   cc  TAI", -19),
        ("M  ccUTC", 15),
        ("L  cc utc", 15),
        ("M cc GPS", 0),
        ("cc cc ccc", 0),
    ],
)
def test_sp3_in_any_time_system_and_column(file, field, seconds):
    text = SP3.replace("M  cc GPS", field).replace("/* A", "%c cc cc ccc ccc cccc\n/* A")
    ephemeris = read_sp3(file(text))
    assert [*ephemeris.positions["R03"]] == [*ephemeris.clocks["G02"]] == [NOON + seconds * SECOND]


def test_clocks_in_utc_across_a_leap_second(file):
    text = header(("     3.00           C", "RINEX VERSION / TYPE"), ("   UTC", "TIME SYSTEM ID"))
    text += header(("", "END OF HEADER"))
    for time in "2016 12 31 23 59 59", "2016 12 31 23 59 60", "2017 01 01 00 00 00":
        text += f"AS G01  {time}.000000  1    0.100000000000E-03\n"
    times = np.array([*read_clocks(file(text))["G01"]])
    assert ((times - np.datetime64("2017-01-01")) / SECOND).tolist() == [16, 17, 18]


@pytest.mark.parametrize("step", [60, 300, 900])
def test_nothing_is_interpolated_across_a_manoeuvre_or_a_clock_jump(file, step):
    earth, event = Earth(NOON, 6 * 3600), 3 * 3600 - 20

    def orbit(t):
        angle, since = 1.4585e-4 * t, np.maximum(t - event, 0)
        return np.column_stack([26.56e6 * np.cos(angle), 26.56e6 * np.sin(angle), 0.2 * since])

    nodes, text = np.arange(0, 6 * 3600 + 1, step), "#cP\n"
    fixed = np.einsum("nij,nj->ni", earth.rotation(1.0 * nodes), orbit(nodes)) / 1e3
    for t, position in zip(nodes, fixed, strict=True):
        text += f"*  2010  7  1 {12 + t // 3600} {t // 60 % 60:2}  0.00000000\nPG01"
        text += "".join(f"{x:14.6f}" for x in (*position, 1.0 + (t > event)))
        text += f"{'':14}E   M" * bool(0 < t - event <= step) + "\n"
    read = read_sp3(file(text + "EOF\n"))
    gps = Constellation.around(earth, 6 * 3600, merge([read.positions]), merge([read.clocks]), [])
    t = np.arange(3600, 5 * 3600, 10.0)
    states, clocks = gps.states(prn := np.ones(len(t), int), t), gps.clock(prn, t)[0]
    errors = np.column_stack([states[:, :3] - orbit(t), clocks - 1e-6 * LIGHT * (1 + (t > event))])
    assert np.nanmax(np.abs(errors)) < 0.05
    assert np.isfinite(errors[np.abs(t - 3 * 3600) >= step]).all()


@pytest.mark.parametrize(
    ("body", "right"),
    [
        ("gfct 2 2 0 0 20100401 20120101\nacos 2 2 1e-9 0 20080701.1200 20120101 4.0", -1e-9),
        ("gfct 2 2 0 0 20080701.1200 from SLR\nacos 2 2 1e-9 0 0 0 4.0 2 tides", -1e-9),
        ("gfct 2 2 0 0 0 0 0 0 20080701.1200\ndot 2 2 1e-9 0 0 0 0 0", 2e-9),
        ("gfc 2 2 1e-9 0\ncomment 2 terms were replaced\n# end", 1e-9),
    ],
)
def test_gravity_terms_as_they_are_written(file, body, right):
    field = gravity(file(ICGEM[: ICGEM.index("gfct")] + body))
    assert field.coefficients[2, 2] == pytest.approx(right, rel=1e-3, abs=0)


@pytest.mark.parametrize("words", ["zero_tide (as recommended)", "Zero-Tide", "zerotide"])
def test_spellings_of_a_tide_system(file, words):
    c20 = gravity(file(ICGEM.replace("tide_free", words))).coefficients[2, 0]
    assert c20 == pytest.approx(-4.8e-4 + 4.201e-9, abs=1e-15)


LAST = header(("  2010     7     1    23    59    0.0000000     GPS", "TIME OF LAST OBS"))
DOUBTFUL = {
    "no known tide_system": (gravity, ICGEM.replace("tide_free", "unknown")),
    "max_degree is 2, but terms go up to 3": (gravity, ICGEM + "gfc 3 0 1e-6 0\n"),
    "1 of 2 epochs": (read_sp3, SP3[: SP3.rindex("*")]),
    "12:15:00 on, orbits are only predicted": (read_sp3, SP3.replace(" M\n", "  P\n")),
    "counts 15 observation types": (read_observations, RINEX_3.replace("G   14", "G   15")),
    "may be truncated": (read_observations, RINEX_3.replace("G   10", LAST + "G   10")),
    "already applied": (
        read_observations,
        RINEX_3.replace("G   10", header(("G tool", "SYS / PCVS APPLIED")) + "G   10"),
    ),
}


@pytest.mark.parametrize("doubt", DOUBTFUL)
def test_doubtful_files_give_a_warning(file, doubt):
    read, text = DOUBTFUL[doubt]
    with pytest.warns(bn.BlocknormWarning, match=f"file.*{doubt}"):
        read(file(text))


def test_products_of_different_conventions(file):
    antennas = read_antex(file(ANTEX))
    end = header(("", "END OF ANTENNA"))
    named = read_antex(file(ANTEX.replace(end, header(("IGS14_2247", "SINEX CODE")) + end)))
    old, new = (
        read_sp3(file(SP3.replace("A comment", f"PCV:IGS{y}_1402").replace("IGS14 ", f"IGb{y} ")))
        for y in ("05", "14")
    )
    assert not [*mismatches([old], antennas), *mismatches([new], named)]
    model, frames = mismatches([old, new], named)
    assert "IGS05_1402" in model and "IGb05, IGb14" in frames


def test_predicted_earth_orientation_gives_a_warning():
    iers = pytest.importorskip("astropy_iers_data")
    lines = bn.files.read_text(iers.IERS_A_FILE).splitlines()
    first = next(int(line[7:12]) for line in lines if line[16] == "P")
    day = np.datetime64("1858-11-17", "ns") + first * 86400 * SECOND
    Earth(day - 5 * 86400 * SECOND, 3600)
    with pytest.warns(bn.BlocknormWarning, match="only predicted"):
        Earth(day + 30 * 86400 * SECOND, 3600)


BAD = {
    "holds 2 files": (read_observations, zipped(a=RINEX_2, b=RINEX_3)),
    "archive is truncated": (read_observations, zipped(a=RINEX_2)[:-30]),
    "data are truncated": (read_observations, bz2.compress(RINEX_2.encode())[:-30]),
    "not a RINEX observation file": (read_observations, CLOCK),
    "no END OF HEADER": (read_observations, RINEX_2[:200]),
    "truncated at line": (read_observations, RINEX_2[: RINEX_2.index("S20G 7") + 7]),
    "line 43: cannot read": (read_observations, RINEX_2[:-3]),
    "line 9: cannot read": (read_observations, RINEX_3.replace("21.000", "21,000")),
    "line 6: the time system is GLO": (read_observations, RINEX_3.replace("  GPS", "  GLO")),
    "not an SP3 file": (read_sp3, ""),
    "line 7: cannot read": (read_sp3, SP3[: SP3.index("10.000000") + 4]),
    "line 4: the time system is GLO": (read_sp3, SP3.replace("GPS", " GLO")),
    "line 1: the frame J2000 is inertial": (read_sp3, SP3.replace("IGS14", "J2000")),
    "line 9: .*lost its exponent": (gravity, ICGEM.replace("2e-9 0 0", "2.0")),
    "line 11: cannot read 'trend": (gravity, ICGEM.replace("trnd", "trend")),
    "an antenna starts": (read_antex, ANTEX.replace("END OF ANTENNA", "START OF ANTENNA")),
    "not a RINEX clock file": (read_clocks, RINEX_2),
    "line 6: .* lost its exponent": (
        read_clocks,
        CLOCK[: CLOCK.index("2.5") + 8].replace("2.5", "0.2"),
    ),
    "not an ANTEX file": (read_antex, SP3),
    "G25 lacks a full offset": (read_antex, ANTEX.replace("G02", "G05")),
    "no end_of_head": (gravity, SP3),
    "no coefficient of degree 2, order 2": (gravity, ICGEM[: ICGEM.index("gfct")]),
    "line 9: cannot read 'gfc": (gravity, ICGEM.replace("1e-9 2e-9", "nan 0")),
    "not a field of the Earth": (gravity, ICGEM.replace("6378136.3", "1738000")),
    "fully normalized": (gravity, ICGEM.replace("max_", "norm unnormalized\nmax_")),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_files_are_refused_with_cause_and_place(file, cause):
    read, text = BAD[cause]
    with pytest.raises(bn.FormatError, match=f"file.*{cause}"):
        read(file(text))
