"""Three hours of GRACE-A, spoilt in the ways that real files are."""

import gzip
import re
from dataclasses import replace

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.files import read_text
from blocknorm.orbit.formats.sp3 import read_sp3
from tests.orbit.editing import LIGHT, METRE, keep_clocks, keep_orbits


def distance(orbit, other):
    return np.linalg.norm(orbit.positions - other.positions, axis=1).max()


def error(orbit):
    return orbit.summary["reference"]["rms_3d"]


@pytest.mark.parametrize("version", [2, 3])
def test_gzipped_hatanaka_of_both_versions(determine, rinex, baseline, tmp_path, version):
    import hatanaka

    text = rinex.version_2() if version == 2 else rinex.version_3()
    (tmp_path / "packed").write_bytes(gzip.compress(hatanaka.rnx2crx(text.encode())))
    orbit = determine(observations=tmp_path / "packed")
    assert distance(orbit, baseline) == 0
    skipped = {"E": len(np.unique(rinex.time))} if version == 3 else {}
    assert orbit.summary["skipped"]["other_constellations"] == skipped


def test_c1_stands_in_for_p1(determine, rinex, baseline):
    orbit = determine(observations=rinex.without(2).version_2())
    assert 0 < distance(orbit, baseline) < 0.05


def test_a_gap_is_bridged_and_reported(determine, rinex):
    text = rinex.select((rinex.time <= 3600) | (rinex.time >= 5400)).version_2()
    with pytest.warns(bn.BlocknormWarning, match="a gap from .* 01:00:00 to .* 01:30:00"):
        orbit = determine(observations=text)
    assert np.isnan(orbit.clocks).sum() == 59
    assert error(orbit) < 0.08


def test_thin_tracking_at_the_start(determine, rinex):
    text = rinex.select((rinex.time > 5000) | (rinex.prn % 5 < 2)).version_2()
    with pytest.warns(bn.BlocknormWarning, match="a gap"):
        assert error(determine(observations=text)) < 0.15


def test_slips_and_outliers_are_found(determine, rinex, baseline):
    rows = np.flatnonzero((rinex.time % 1800 == 900) & (rinex.values[:, 2] < 2.25e7))
    rows = rows[np.unique(rinex.time[rows], return_index=True)[1]]  # a high satellite each time
    for row, cycles in zip(rows[:4], [(1, 1), (1, 0), (-4, -5), (1e6, 0)], strict=True):
        rinex.values[(rinex.prn == rinex.prn[row]) & (rinex.time >= rinex.time[row]), :2] += cycles
    rinex.values[rows[4], 0] += 0.5
    rinex.values[rows[5], 2] += 3e6
    orbit = determine(observations=rinex.version_2())
    found, before = orbit.summary, baseline.summary
    assert found["unflagged_slips"] == before["unflagged_slips"] + 4
    assert found["rejected"]["phases"] == before["rejected"]["phases"] + 1
    assert found["rejected"]["codes"] > before["rejected"]["codes"]
    assert distance(orbit, baseline) < 0.02


def test_a_flag_between_the_epochs_used_starts_a_new_ambiguity(determine, rinex, baseline):
    rinex.lost[(rinex.time == 310) & (rinex.prn == 9)] = True
    counts = determine(observations=rinex.version_2()).summary["counts"]
    assert counts["ambiguities"] == baseline.summary["counts"]["ambiguities"] + 1


def test_the_receivers_clock_moves_the_time_tags(determine, rinex, baseline):
    late = replace(rinex, time=rinex.time + 0.02, values=rinex.values + 0.02 * LIGHT * METRE)
    orbit = determine(observations=late.version_2())
    assert distance(orbit, baseline) < 0.002
    np.testing.assert_allclose(orbit.clocks - baseline.clocks, 0.02, rtol=0, atol=1e-10)


def test_a_clock_reset_that_the_phase_does_not_follow(determine, rinex):
    after = rinex.time >= 5000
    rinex.time[after] += 1e-3
    rinex.values[after, 2:] += 1e-3 * LIGHT
    orbit = determine(observations=rinex.version_2())
    assert orbit.summary["code_rms"] < 2
    assert error(orbit) < 0.06


def test_missing_clocks_are_skipped_and_counted(determine, short):
    text = keep_clocks(
        read_text(short["clk"]),
        lambda name, t: name != "G09" and (name != "G14" or not 0 < t < 900),
    )
    text = re.sub(r"(AS G05 .{32}).{19}", r"\g<1> 0.999999999999E+06", text)
    orbit = determine(clk=text)
    assert orbit.summary["skipped"]["no_clock"] > 200
    assert error(orbit) < 0.06


def test_without_a_clock_file_the_weights_adapt(determine, short):
    sp3 = re.sub(r"(PG09.{42}).{14}", r"\1 999999.999999", read_text(short["sp3"]))
    with pytest.warns(bn.BlocknormWarning, match="coarse clocks"):
        orbit = determine(clk=None, sp3=sp3)
    assert orbit.summary["skipped"]["no_clock"] > 0
    assert orbit.summary["phases_kept"] > 0.9
    assert orbit.summary["phase_rms"] > 0.02
    assert orbit.summary["sigma0"] < 1.5
    assert error(orbit) < 0.25


def test_products_in_overlapping_files_of_several_days(determine, short, baseline, tmp_path):
    orbits, clocks = read_text(short["sp3"]), read_text(short["clk"])
    texts = {
        "late.sp3": keep_orbits(orbits, lambda t: t >= 3600),
        "next.sp3": orbits.replace("2007  3 21", "2007  3 23"),
        "early.sp3": keep_orbits(orbits, lambda t: t <= 3600),
        "late.clk": keep_clocks(clocks, lambda _, t: t >= 5000),
        "early.clk": keep_clocks(clocks, lambda _, t: t < 6000),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    files = {kind: [tmp_path / n for n in texts if n.endswith(kind)] for kind in ("sp3", "clk")}
    assert distance(determine(**files), baseline) == 0


def test_products_that_end_early_shorten_the_arc(determine, short):
    with pytest.warns(bn.BlocknormWarning, match="GPS clocks run only .* shortened"):
        orbit = determine(clk=keep_clocks(read_text(short["clk"]), lambda _, t: 600 <= t <= 9000))
    assert (orbit.summary["start"][11:], orbit.summary["end"][11:]) == ("00:10:00", "02:30:00")
    assert error(orbit) < 0.06


def test_a_satellite_with_no_orbit_or_antenna_is_skipped(determine, short):
    sp3 = re.sub(r"PG09.{42}", "PG09" + 3 * "      0.000000", read_text(short["sp3"]))
    antex = read_text(short["antex"]).replace("     G14 ", "     G44 ")
    with pytest.warns(bn.BlocknormWarning, match="lacks the antennas"):
        orbit = determine(sp3=sp3, antex=antex)
    assert min(orbit.summary["skipped"][reason] for reason in ("no_orbit", "no_antenna")) > 50
    assert error(orbit) < 0.06


def test_a_poor_gravity_field_loosens_the_pulses(determine):
    orbit = determine(degree=30, pulse_minutes=1)
    assert orbit.summary["pulse_rms"]["radial"] > 5e-5  # the default sigma is 1e-5
    assert error(orbit) < 0.1


def test_a_forgotten_antenna_offset_is_reported(determine):
    with pytest.warns(
        bn.BlocknormWarning, match=r"radial offset may be nearer 0\.(3[89]|4[0-4]) m"
    ):
        determine(antenna_offset=(0, 0, 0))


def test_a_poor_fit_is_reported(determine):
    with pytest.warns(bn.BlocknormWarning) as caught:
        determine(degree=30, pulse_sigma=1e-6)
    assert "the fit is poor" in str(caught[0].message)


@pytest.mark.parametrize(("name", "date"), [("sp3", "2007  3 21"), ("clk", "2007 03 21")])
def test_products_of_the_wrong_day(determine, short, name, date):
    with pytest.raises(
        bn.InputError, match=r"wrong day.* 2007-03-22 .* observations .* 2007-03-21"
    ):
        determine(**{name: read_text(short[name]).replace(date, date[:-1] + "2")})


def test_orbits_that_only_claim_to_be_of_the_day(determine, short):
    sp3 = re.sub(r"PG(\d\d)", lambda m: f"PG{int(m[1]) % 31 + 1:02d}", read_text(short["sp3"]))
    with pytest.raises(bn.InputError, match="the code misses the GPS orbits"):
        determine(sp3=sp3)


def test_single_frequency_data(determine, rinex):
    with pytest.raises(bn.InputError, match=r"single-frequency.* no L2 or P2"):
        determine(observations=rinex.without(1, 3).version_2())


def test_a_ground_receiver(determine, short, rinex):
    ephemeris, site = read_sp3(short["sp3"]), np.array([4.0e6, 1.0e6, 4.85e6])
    rows = []
    for k in range(12):
        for name, clocks in ephemeris.clocks.items():
            date = np.datetime64("2007-03-21", "ns") + np.timedelta64(900 * k, "s")
            line = ephemeris.positions[name][date] - site
            if line @ site > 0.2 * np.linalg.norm(line) * np.linalg.norm(site):
                metres = np.linalg.norm(line) - LIGHT * clocks[date]
                rows.append((900.0 * k, int(name[1:]), metres * METRE, False))
    text = type(rinex)(*map(np.array, zip(*rows, strict=True))).version_2()
    with pytest.raises(bn.InputError, match="ground receiver"):
        determine(observations=text)


def test_no_convergence(determine):
    with pytest.raises(bn.ConvergenceError, match="does not converge: iteration 2 still moved"):
        determine(max_iterations=2)


def test_phases_that_are_noise(determine, rinex):
    rinex.values[:, :2] += np.random.default_rng(0).normal(0, 1e4, (len(rinex.time), 2))
    with pytest.raises(bn.ConvergenceError):
        determine(observations=rinex.version_2())


def test_a_mask_that_leaves_too_little(determine):
    with pytest.raises(bn.InputError, match="do not determine the orbit: lower the mask of 80 deg"):
        determine(mask=80, hours=1)
