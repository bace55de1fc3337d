"""Each real file gives what the data's README says."""

import gzip
import re

import numpy as np
import pytest

import blocknorm as bn
from tests.formats.samples import assert_same_groups, assert_same_normals, dense

SWARM = "normals_swarm1_2013-11"
COVARIANCES = [
    "STR1AUSPOS.SNX",
    "testsnx1.in.snx",
    "testsnx2.in.snx",
    "linz_test.snx",
    "TEST_ITRF05.SNX",
    "testgx8.snx",
    "ITRF2020-psd-gnss.snx",
    "r4721.snx.gz",
]


def block_of(path, name):
    """The words of a block's lines, found without our reader."""
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    lines = re.search(rf"(?s)\n\+SOLUTION/{name}.*?\n(.*?)\n-", data.decode("latin-1"))[1]
    return [line.replace("D", "E").split() for line in lines.splitlines() if line[0] != "*"]


def published(path):
    return np.array([words[-2:] for words in block_of(path, "ESTIMATE")], float).T


def test_swarm(data):
    path = data / "sinex" / f"{SWARM}.snx.gz"
    neq, (corrections, std) = bn.load(path), published(path)
    solution = bn.solve(neq)
    assert np.abs((solution.columns()["correction"] - corrections) / std).max() < 2e-13
    assert solution.sigma0 == pytest.approx(0.999999, abs=1e-6)
    assert solution.dof == 110_953
    assert neq.group(bn.GravityCoefficients).labels[:3] == ("C_2_0", "C_2_1", "S_2_1")


@pytest.mark.parametrize("ending", [".txt", ".info.xml"])
def test_groops_equals_its_sinex_twin(data, ending):
    neq, twin = bn.load(data / "groops" / (SWARM + ending)), bn.load(data / f"sinex/{SWARM}.snx.gz")
    assert_same_normals(neq, twin, rtol=5.5e-15)
    assert neq.group("gravity").labels == twin.group("gravity").labels


def test_one_parameter_of_vlbi(data):
    path = data / "sinex/21DEC17XU.snx"
    with pytest.warns(bn.BlocknormWarning, match="stated as 1.1931, .* give 2.1898"):
        solution = bn.solve(bn.load(path))
    (estimate,), (std,) = published(path)
    assert solution.columns()["estimate"][0] == pytest.approx(estimate, abs=2e-5 * std)
    assert solution.dof == 13
    assert solution.sigma0**2 * 13 == pytest.approx(28.4679, abs=1e-3)


def test_free_vlbi_with_constraints_gives_the_published_estimates(data):
    path = data / "sinex/21DEC20XA.snx"
    with pytest.warns(bn.BlocknormWarning, match="stated as 1.3965"):
        neq = bn.load(path)
    N = dense(neq)[0]
    scaled = N / np.sqrt(np.outer(N.diagonal(), N.diagonal()))
    assert (neq.unknowns, np.linalg.matrix_rank(scaled, tol=1e-10)) == (208, 202)
    with pytest.raises(bn.SingularError) as caught:
        bn.solve(neq)
    assert caught.value.defect == 6

    station, source = neq.group(bn.Stations), neq.group(bn.Sources)
    H = np.zeros((6, station.count, 3))
    for k, r in enumerate(station.apriori):
        if station.labels[k] != "7390":
            H[:, k] = np.vstack([np.eye(3), np.cross(r, np.eye(3)).T / 6378137])
    neq.observe(np.zeros(6), station.design(H.reshape(6, -1)), sigma=1e-4)
    neq.constrain(source, sigma=1e-6)
    chosen = np.r_[2, 3, 8:11, 12, 13, 15, 17, 21, 22, 25:28, 35, 39, 42:47, 48:51, 52, 54:57]
    chosen = np.r_[chosen, 58, 59, 61:65, 68:71, 73, 74] - 1
    (sin_a, sin_d), (cos_a, cos_d) = np.sin(source.apriori.T), np.cos(source.apriori.T)
    rows = [
        [cos_a * sin_d * cos_d, -sin_a],
        [sin_a * sin_d * cos_d, cos_a],
        [-(cos_d**2), 0 * cos_d],
    ]
    H = np.transpose(rows, (0, 2, 1)) * np.isin(np.arange(source.count), chosen)[:, None]
    neq.observe(np.zeros(3), source.design(H.reshape(3, -1)), sigma=1e-10)
    estimates, std = published(path)
    assert np.abs((bn.solve(neq).columns()["estimate"] - estimates) / std).max() < 0.0025


@pytest.mark.parametrize("name", COVARIANCES)
def test_a_covariance_file_returns_its_own_solution(data, name):
    estimates, std = published(data / "sinex" / name)
    columns = bn.solve(bn.load(data / "sinex" / name)).columns()
    assert np.abs((columns["estimate"] - estimates) / std).max() < 1e-5
    np.testing.assert_allclose(columns["std"], std, rtol=5e-5)


def test_calc_solve(data):
    path = data / "sinex/r4721.snx.gz"
    with pytest.warns(bn.BlocknormWarning, match="does not fit the v'Pv"):
        neq = bn.load(path, matrix="normal")
    i, j, values = np.array(block_of(path, "MATRIX_ESTIMATE"), float).T
    i, j, (estimates, std) = i.astype(int) - 1, j.astype(int) - 1, published(path)
    N = dense(neq)[0] * np.outer(std, std)
    assert np.abs(np.linalg.inv(N)[i, j] - values / std[i] / std[j]).max() < 3e-7
    error = np.abs((bn.solve(neq).columns()["estimate"] - estimates) / std).max()
    assert error == pytest.approx(0.32, abs=0.01)
    assert neq.names == ("constraints",)


def test_freeing_a_bernese_solution(data):
    path = data / "sinex/STR1AUSPOS.SNX"
    free = bn.load(path, constraints=False)
    assert np.linalg.eigvalsh(dense(free)[0]).min() > 0
    moved = bn.solve(free).columns()["estimate"] - published(path)[0]
    assert np.abs(moved).max() == pytest.approx(0.0515, abs=1e-4)


def test_lower_and_upper_agree(data):
    assert_same_normals(*(bn.load(data / f"sinex/testsnx{k}.in.snx") for k in (1, 2)), rtol=0)


def test_constraints_that_cannot_be_removed(data):
    with pytest.warns(bn.BlocknormWarning, match="leaves 3 negative eigenvalues"):
        bn.load(data / "sinex/linz_test.snx", constraints=False)
    with pytest.raises(bn.FormatError, match="states no constraints"):
        bn.load(data / "sinex/TEST_ITRF05.SNX", constraints=False)


def test_repeated_identities_stay_distinct(data):
    neq = bn.load(data / "sinex/ITRF2020-psd-gnss.snx")
    identities = {
        (g.name, *each) for g in neq.groups for each in zip(g.labels, g.times, strict=True)
    }
    assert (neq.unknowns, len(identities)) == (580, 580 - 46)


@pytest.mark.parametrize(
    ("name", "wrong_count"),
    [
        ("ESA0OPSFIN_20241850000_01D_01D_SOL.SNX", False),
        ("cod20842-small.snx", True),
        ("F1_231600.SNX", True),
    ],
)
@pytest.mark.filterwarnings("always::blocknorm.BlocknormWarning")
def test_files_without_a_matrix(data, recwarn, name, wrong_count):
    path = data / "sinex" / name
    with pytest.raises(bn.FormatError, match="has no matrix"):
        bn.load(path)
    columns = bn.solve(bn.load(path, matrix="diagonal")).columns()
    np.testing.assert_allclose([columns["estimate"], columns["std"]], published(path), rtol=1e-12)
    assert any("the header counts" in str(each.message) for each in recwarn) == wrong_count


def test_the_broken_file(data):
    with pytest.raises(bn.FormatError, match=r"STR1AUSPOS_new\.SNX, line 1: "):
        bn.load(data / "sinex/STR1AUSPOS_new.SNX")


@pytest.mark.parametrize("name", [*COVARIANCES, "21DEC17XU.snx", "21DEC20XA.snx"])
@pytest.mark.filterwarnings("ignore:.*the statistics lack", "ignore:.*21DEC.*variance factor")
def test_round_trip(data, through, name):
    neq = bn.load(data / "sinex" / name)
    back = through(neq, "a.snx")
    assert_same_normals(back, neq)
    assert_same_groups(back.groups, neq.groups)
    ours, theirs = back.metadata["sinex"], neq.metadata["sinex"]
    codes = {label.partition(":")[0] for group in neq.groups for label in group.labels}
    assert ours["blocks"] == theirs["blocks"]
    assert ours["sources"] == {
        name: line for name, line in theirs["sources"].items() if name in codes
    }
    assert ours["sites"].keys() == theirs["sites"].keys() & codes
    for code, site in ours["sites"].items():  # it may have gained its SOLUTION/EPOCHS
        assert {name: site[name] for name in theirs["sites"][code]} == theirs["sites"][code]


@pytest.mark.parametrize(
    ("name", "x", "v"),
    [("illc1033", 10302.3152, 0.7521578687), ("well1850", 16184.10251, 1.278139346)],
)
def test_harwell_boeing(data, name, x, v):
    solution = bn.solve(bn.load(data / f"least-squares/{name}.mtx.gz"), refine=True)
    assert np.linalg.norm(solution["x"]) == pytest.approx(x, rel=5e-9)
    assert np.linalg.norm(solution.residuals("observations")) == pytest.approx(v, rel=1e-9)
