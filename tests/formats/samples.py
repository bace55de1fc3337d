"""Small systems and files. The files are made here, and not by the writers under test."""

import numpy as np
import scipy.sparse as sp

import blocknorm as bn


class Troposphere(bn.Group):
    pass


class WetDelay(Troposphere):
    pass


def noise(seed, *shape):
    """Numbers that no version of NumPy will change: stored files are made from them."""
    k = np.arange(1, np.prod(shape) + 1)
    return ((k**3 * 7919 + k * seed * 104729 + seed**2) % 1009 / 504.5 - 1).reshape(shape)


def everything():
    """Equations with every sort of group, term, weight and contribution."""
    clock = bn.Clock(times=30.0 * np.arange(4))
    wet = WetDelay(labels=["Zürich 1", "=A1"], apriori=[0.1, 0.2], units="m")
    station = bn.Stations(
        labels=["WTZR", "ONSA"],
        components=["x", "y", "z"],
        times=np.array(["2020-01-01T12:00:00.5", "2020-01-02"], "datetime64[ms]"),
        apriori=np.round(6e6 * noise(1, 2, 3), 4),
        units="m",
    )
    pulse = bn.Pulses(count=3, size=1)
    orbit = bn.Chain(
        "orbit",
        start=bn.InitialState(size=2),
        inputs=pulse,
        gain=noise(2, 3, 2, 1),
        transition=np.eye(2) + 0.2 * noise(3, 3, 2, 2),
    )
    neq, k = bn.NormalEquations(clock, wet, orbit, station), np.arange(24)
    neq.observe(
        noise(4, 24),
        clock.at(k % 4),
        orbit.at(k // 6, noise(5, 24, 2)),
        wet.at(k % 3 % 2, noise(6, 24)),
        station.design(noise(7, 24, 6)),
        sigma=0.5,
        name="phase",
    )
    weight = np.eye(3) + 0.3
    neq.observe(noise(8, 2, 3), station.at([0, 1]), station.at([1, 1], 0.5), weight=weight)
    neq.observe(noise(9, 4), clock.design(sp.eye_array(4) + sp.eye_array(4, k=1)), name="sparse")
    neq.observe(noise(10, 2), wet.at([0, 1]), keep=False)
    neq.constrain(pulse, sigma=2.0, mean=0.1, name="prior")
    neq.add_normals({(wet, wet): np.eye(2) + 1}, {wet: [0.3, 0.1]}, lpl=4.0, count=5)
    neq.metadata = {"day": 80, "notes": {"by": "Jürgen", "flags": [True, None, 0.5]}}
    return neq


def dense(neq):
    """N and b in the order of the file read."""
    N, b = neq.to_scipy()
    order = neq._system.order
    if order is None:
        return N.toarray(), b
    order = np.searchsorted(neq._system.layout.unknowns(), order)
    return N.toarray()[np.ix_(order, order)], b[order]


def assert_same_groups(ours, theirs):
    assert len(ours) == len(theirs)
    for a, b in zip(ours, theirs, strict=True):
        for field in ("name", "kinds", "shape", "labels", "components", "units", "local"):
            assert getattr(a, field) == getattr(b, field)
        np.testing.assert_array_equal(a.times, b.times)
        assert (a.apriori is None) == (b.apriori is None)
        if a.apriori is not None:
            np.testing.assert_allclose(a.apriori, b.apriori, rtol=1e-14)


def assert_same_normals(ours, theirs, rtol=1e-13):
    (N, b), (M, c) = dense(ours), dense(theirs)
    np.testing.assert_allclose(N, M, rtol=rtol, atol=0)
    np.testing.assert_allclose(b, c, rtol=rtol, atol=0)
    assert (ours.count, ours.eliminated) == (theirs.count, theirs.eliminated)
    assert ours.lpl == theirs.lpl or abs(ours.lpl / theirs.lpl - 1) <= rtol


def site(code, types=("STAX", "STAY", "STAZ"), point="A", soln="1", epoch="20:100:43200", unit="m"):
    return [f"{kind:<6} {code:<4} {point:>2} {soln:>4} {epoch:<12} {unit:<4}" for kind in types]


PARAMETERS = [
    *site("----", ["XPO"], point="--", unit="mas"),
    *site("WTZR"),
    *site("ONSA"),
    *site("----", ["XPO"], point="--", soln="2", epoch="20:101:43200", unit="mas"),
]


class Sinex:
    """A random problem on these parameters, and its SINEX files."""

    def __init__(self, parameters=PARAMETERS, seed=0):
        rng, n = np.random.default_rng(seed), len(parameters)
        A, l = 100 * rng.normal(size=(4 * n, n)), rng.normal(size=4 * n)
        self.parameters, self.apriori = parameters, np.round(rng.uniform(-900, 900, n), 3)
        self.N, self.b, self.lpl = A.T @ A, A.T @ l, l @ l
        self.P = np.diag(rng.uniform(1e4, 1e5, n))
        self.C = np.linalg.inv(self.N + self.P)
        self.estimate, self.std = self.apriori + self.C @ self.b, np.sqrt(self.C.diagonal())
        self.statistics = {
            "NUMBER OF OBSERVATIONS": 4 * n,
            "NUMBER OF UNKNOWNS": n + 2,
            "WEIGHTED SQUARE SUM OF O-C": f"{self.lpl:.14E}",
            "VARIANCE FACTOR": 2.5,
        }

    def normals(self, triangle="L", extra=""):
        return self._file(
            extra,
            self._table("APRIORI", self.apriori, 0 * self.std),
            self._table("NORMAL_EQUATION_VECTOR", self.b),
            self._matrix(f"NORMAL_EQUATION_MATRIX {triangle}", self.N),
        )

    def covariance(self, triangle="L", kind="COVA"):
        def form(C):
            std = np.sqrt(C.diagonal())
            correlation = C / np.outer(std, std) + np.diag(std - 1)
            return {"COVA": C, "CORR": correlation, "INFO": np.linalg.inv(C)}[kind]

        return self._file(
            self._table("ESTIMATE", self.estimate, self.std),
            self._table("APRIORI", self.apriori, self.P.diagonal() ** -0.5),
            self._matrix(f"MATRIX_ESTIMATE {triangle} {kind}", form(self.C)),
            self._matrix(f"MATRIX_APRIORI {triangle} {kind}", form(np.linalg.inv(self.P))),
        )

    def _file(self, *blocks):
        header = "%=SNX 2.02 ABC 20:110:00000 ABC 20:100:00000 20:101:00000 P"
        lines = (f" {name:<30} {value:>22}" for name, value in self.statistics.items())
        return "".join(
            [
                f"{header} {len(self.parameters):05} 2 S\n",
                block("SITE/ID", [" WTZR  A 00001M001 P Kötzting, DE", " ONSA  A 00002M001 P"]),
                block(
                    "SOLUTION/EPOCHS", [" WTZR  A    1 P 20:100:00000 20:100:86370 20:100:43185"]
                ),
                block("SOLUTION/STATISTICS", lines),
                *blocks,
                "%ENDSNX\n",
            ]
        )

    def _table(self, name, values, std=None):
        lines = (
            f"{k + 1:6} {each} 2 {values[k]:21.14E}" + ("" if std is None else f" {std[k]:11.5E}")
            for k, each in enumerate(self.parameters)
        )
        return block(f"SOLUTION/{name}", lines)

    def _matrix(self, title, M):
        lines = []
        for i in range(n := len(M)):
            first, last = (0, i + 1) if title.split()[1] == "L" else (i, n)
            for j in range(first, last, 3):
                values = "".join(f" {value:21.14E}" for value in M[i, j : min(j + 3, last)])
                lines.append(f"{i + 1:6}{j + 1:6}{values}")
        return block(f"SOLUTION/{title}", lines)


def block(title, lines):
    return "".join(f"{line}\n" for line in (f"+{title}", "* a comment", *lines, f"-{title}"))


def calc_solve(sample):
    """The sample in Calc/Solve's dialect, with x[1] + x[2] = 0.01 at a weight of 1e6."""
    n, (i, j) = len(sample.b), np.tril_indices(len(sample.b))
    elements = (f"{a + 1:6}{b + 1:6} {sample.N[a, b]:21.14E}" for a, b in zip(i, j, strict=True))
    rhs = (f"{k + 1:6} {sample.b[k]:21.14E}" for k in range(n))
    return sample._file(
        sample._table("APRIORI", sample.apriori, 0 * sample.std),
        sample._table("ESTIMATE", sample.estimate, sample.std),
        block("SOLUTION/CONSTRAINT_EQUATION_MATRIX", ["2 2 1.0D+00", "2 3 1.0D+00"]),
        block("SOLUTION/CONSTRAINT_EQUATION_VECTOR", ["1 0.0 1.0", "2 1.0D-02 1.0D-03"]),
        block("SOLUTION/CONSTRAINT_WEIGHT_MATRIX", ["1 1 1.0D+00", "2 2 1.0D+06"]),
        block("SOLUTION/DECOMPOSED_NORMAL_MATRIX", elements),
        block("SOLUTION/DECOMPOSED_NORMAL_VECTOR", rhs),
    )


def groops(sample, sizes=None, triangle="Upper"):
    """The sample as a set of GROOPS files, by name."""

    def matrix(M, symmetric=False):
        rows = [row[k:] if triangle == "Upper" else row[: k + 1] for k, row in enumerate(M)]
        title = f"{triangle}Symmetric" * symmetric + "Matrix( {} x {} )".format(*M.shape)
        lines = ("".join(f" {x:25.18e}" for x in row) for row in (rows if symmetric else M))
        return "\n".join(["groops matrix version=20200123", title, *lines, ""])

    n = len(sample.b)
    sizes = sizes or [n]
    names = [
        f":sphericalHarmonics.c_2_{k}::" if k % 2 else f"GRACE A:bias.{k}::" for k in range(n - 1)
    ]
    files = {
        "n.info.xml": '<?xml version="1.0" encoding="UTF-8"?>\n<groops type="normalEquation">\n'
        f"<observationCount>{4 * n}</observationCount>\n<parameterCount>{n}</parameterCount>\n"
        f"<lPl>{sample.lpl:.17e}</lPl>\n"
        + "".join(f"<blockSize>{size}</blockSize>\n" for size in sizes)
        + "</groops>\n",
        "n.parameterNames.txt": f"groops parameterName version=20200123\n {n} # parameters\n"
        + "".join(f" {name} # {k}\n" for k, name in enumerate([*names, ":::"])),
        "n.rightHandSide.txt": matrix(sample.b[:, None]),
    }
    parts = np.split(np.arange(n), np.cumsum(sizes)[:-1])
    for i, k in zip(*np.triu_indices(len(sizes)), strict=True):
        name = "n.txt" if len(sizes) == 1 else f"n.{i:02}-{k:02}.txt"
        files[name] = matrix(sample.N[np.ix_(parts[i], parts[k])], bool(i == k))
    return files
