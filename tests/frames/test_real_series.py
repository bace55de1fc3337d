"""Frames of real series, against published positions and against dense NumPy."""

import gzip

import numpy as np
import pytest
import scipy.linalg

import blocknorm as bn
from tests.frames.series import helmert

pytestmark = pytest.mark.filterwarnings("ignore::blocknorm.BlocknormWarning")
YEAR = np.timedelta64(31557600, "s")


@pytest.mark.parametrize(
    ("parameters", "sigma0", "dof", "factors"),
    [
        (0, 12.404744, 108, [105.64, 71.82, 194.23, 139.37, 177.08, 99.97, 293.43]),
        (3, 11.008133, 90, [112.36, 44.39, 68.71, 138.10, 202.50, 117.49, 171.89]),
        (7, 9.952446, 66, [122.62, 36.07, 68.60, 116.28, 134.21, 113.83, 100.58]),
    ],
)
def test_a_week_of_euref(data, parameters, sigma0, dof, factors):
    days = sorted((data / "frames" / "euref-2297").glob("*.snx"))
    solution = bn.combine_solutions(days, helmert=parameters).solution
    assert (solution.dof, solution.sigma0) == (dof, pytest.approx(sigma0, 1e-5))
    weighted = bn.combine_solutions(days, helmert=parameters, variances=True)
    np.testing.assert_allclose(weighted.inputs["variance_factor"], factors, rtol=0.01)


def date(text):
    year, day, second = map(int, text.split(":"))
    start = np.datetime64(f"{year + (2000 if year <= 50 else 1900)}", "s")
    return start + (day - 1) * 86400 + second


def test_three_igs_weeks_with_their_breaks(data):
    """Every second site of those that all weeks have, with weights from their sigmas alone."""
    folder, epoch = data / "frames", np.datetime64("2010", "s")
    weeks = [bn.load(path, matrix="diagonal") for path in sorted(folder.glob("igs*"))]
    sites = set.intersection(*({each[:4] for each in w.group("station").labels} for w in weeks))
    sites, breaks = sorted(sites - {"KELY"})[::2], {}
    for line in gzip.decompress((folder / "soln.snx.gz").read_bytes()).decode().splitlines():
        if line[1:5] in sites and line[7] == "A" and line[16:28] != "00:000:00000":
            breaks.setdefault((line[1:5], line[42]), []).append(date(line[16:28]))

    rows, columns, sources = [], {}, []
    for k, week in enumerate(weeks):
        station, own = week.group("station"), bn.solve(week, sigma0=1)
        kept = np.array([label[:4] in sites for label in station.labels])
        sources.append(bn.reduce(week, bn.Selection("station", index=~kept)).equations)
        for j in np.flatnonzero(kept):
            site, time = station.labels[j][:4], station.times[j]
            passed = [sum(t <= time for t in breaks.get((site, sort), ())) for sort in "PV"]
            keys = (site, "x", *passed), (site, "v", passed[1])
            x, v = (columns.setdefault(key, len(columns)) for key in keys)
            rows.append((k, x, v, time, own.estimate("station")[j], own.std("station")[j]))
    frame = bn.combine_solutions(sources, epoch=epoch, discontinuities=folder / "soln.snx.gz")

    n, first = 3 * len(columns), {}
    A, l = np.zeros((len(rows), 3, n + 21)), []
    for a, (k, x, v, time, position, _) in zip(A, rows, strict=True):
        a[:, 3 * x : 3 * x + 3], a[:, 3 * v : 3 * v + 3] = (
            np.eye(3),
            (time - epoch) / YEAR * np.eye(3),
        )
        a[:, n + 7 * k : n + 7 * k + 7] = helmert([position])
        l.append(position - first.setdefault(x, position))
    seen = [(x, v) for _, x, v, *_ in rows]
    short = {v for _, v in seen} - {v for x, v in seen if seen.count((x, v)) > 1}
    prior = np.eye(n + 21)[[3 * v + c for v in short for c in range(3)]] / 0.1
    sigma = np.ravel([row[-1] for row in rows])
    B = np.vstack([A.reshape(len(sigma), -1) / sigma[:, None], prior])
    y = np.append(np.ravel(l) / sigma, np.zeros(len(prior)))
    years = (frame.inputs["time"] - epoch) / YEAR
    Z = scipy.linalg.null_space(np.pad(np.kron([np.ones(3), years], np.eye(7)), [(0, 0), (n, 0)]))
    x = Z @ np.linalg.lstsq(B @ Z, y)[0]

    solution = frame.solution
    assert (
        solution.groups[0].count == len(first) > 2 * len(sites)
        and solution.dof == len(y) - Z.shape[1]
    )
    place = [solution.groups[0].labels.index(label) for label in frame.residuals["station"]]
    right = x[:n].reshape(-1, 3)[np.array(seen)]
    right[:, 0] += [first[x] for x, _ in seen]
    for name, values in zip(("station", "velocity"), right.transpose(1, 0, 2), strict=True):
        off = (solution.estimate(name)[place] - values) / solution.std(name)[place]
        assert np.abs(off).max() < 1e-3
    assert solution.vpv == pytest.approx(np.sum((B @ x - y) ** 2), 1e-4)
