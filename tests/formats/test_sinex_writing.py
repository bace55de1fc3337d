import numpy as np
import pytest

import blocknorm as bn
from tests.formats.samples import (
    Sinex,
    assert_same_groups,
    assert_same_normals,
    block,
    dense,
    everything,
    site,
)


@pytest.mark.parametrize("triangle", "LU")
def test_geodetic_equations_need_no_remarks(read, through, tmp_path, triangle):
    parameters = [
        *site("----", ["XPOR"], point="--", unit="ma/d"),
        *site("WTZR", point="B", soln="3"),
        *site("0007", ["RS_RA", "RS_DE"], unit="rad"),
        *site("   2", ["CN", "SN"], point="--", soln="0", unit="----"),
        *site("G063", ["SATA_Z", "SATA_Z"], point="LC", soln="----"),
    ]
    neq = read(Sinex(parameters).normals(extra=block("SOURCE/ID", [" 0007 1234+567 J1234"])))
    back = through(neq, "b.snx", triangle=triangle)
    assert_same_normals(back, neq)
    assert_same_groups(back.groups, neq.groups)
    assert back.metadata["sinex"]["sources"] == neq.metadata["sinex"]["sources"]
    assert [*back.metadata["sinex"]["sites"]] == ["WTZR"]
    text = (tmp_path / "b.snx").read_text("latin-1")
    assert all(each.replace("0007", "0001") in text for each in parameters)
    assert "*BLOCKNORM" not in text
    assert max(map(len, text.splitlines())) <= 80


def test_any_groups_come_back_with_chains_expanded(through, tmp_path):
    neq = everything()
    back = through(neq, "a.snx.gz")
    assert_same_normals(back, neq)
    assert_same_groups(back.groups, [each for each in neq.groups if each.name != "orbit"])
    with pytest.raises(bn.FormatError, match="hold constraints"):
        bn.load(tmp_path / "a.snx.gz", constraints=False)


def test_remarks_do_not_outlive_an_edit(read, tmp_path):
    bn.save(everything(), tmp_path / "a.snx")
    with pytest.warns(bn.BlocknormWarning, match="were edited"):
        neq = read((tmp_path / "a.snx").read_text().replace(" ONSA ", " METS "))
    assert neq.group("station").labels == ("WTZR", "METS")


def test_exponents_of_three_digits_keep_to_their_columns(through):
    x = bn.Group("x", count=2, apriori=[-1e-120, 1e120])
    neq = bn.NormalEquations(x)
    N = np.array([[1e150, -1e-150], [-1e-150, 1.0]])
    neq.add_normals({(x, x): N}, {x: [-1e-130, 1]}, lpl=1e200, count=5)
    assert_same_normals(through(neq, "a.snx"), neq)


def test_eliminated_unknowns_still_count(read, tmp_path):
    bn.save(read(Sinex().normals()), tmp_path / "b.snx")
    lines = [
        " ".join(line.split()) for line in (tmp_path / "b.snx").read_text("latin-1").split("\n")
    ]
    assert {"NUMBER OF UNKNOWNS 10", "NUMBER OF DEGREES OF FREEDOM 22"} <= {*lines}


def test_several_spans_of_a_site_become_one(read, through):
    neq = read(Sinex().normals())
    later = " WTZR  A 0001 P 20:101:00000 20:102:00000 20:101:43200"
    neq.metadata["sinex"]["sites"]["WTZR"]["SOLUTION/EPOCHS"][later[1:41]] = [later]
    epochs = through(neq, "b.snx").metadata["sinex"]["sites"]["WTZR"]["SOLUTION/EPOCHS"]
    assert list(epochs.values()) == [[" WTZR  A    1 P 20:100:00000 20:102:00000 20:101:00000"]]


@pytest.mark.parametrize("matrix", ["COVA", "CORR", "INFO"])
@pytest.mark.parametrize("triangle", "LU")
def test_solutions(read, through, tmp_path, matrix, triangle):
    sample = Sinex()
    neq = read(sample.normals())
    neq.constrain("station", sigma=0.003)
    solution = bn.solve(neq)
    back = through(solution, "b.snx", matrix=matrix, triangle=triangle)
    ours, theirs = bn.solve(back).columns(), solution.columns()
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-13)
    np.testing.assert_allclose(ours["std"], theirs["std"], rtol=1e-10)
    assert back.metadata["variance_factor"] == pytest.approx(solution.sigma0**2)
    N, b = dense(bn.load(tmp_path / "b.snx", constraints=False))
    np.testing.assert_allclose(N * solution.sigma0**2, sample.N, rtol=1e-9)
    np.testing.assert_allclose(b * solution.sigma0**2, sample.b, rtol=1e-7)


def test_a_solution_with_a_chain(through):
    solution = bn.solve(everything())
    ours, theirs = bn.solve(through(solution, "a.snx")).columns(), solution.columns()
    np.testing.assert_allclose(ours["correction"], theirs["correction"], atol=1e-8)
    np.testing.assert_allclose(ours["std"], theirs["std"], rtol=1e-9)


def test_untouched_parameters_stay_untouched(through):
    x = bn.Group("x", count=3, apriori=[1, 2, 3])
    neq = bn.NormalEquations(x)
    neq.observe([0.1, 0.3, 0.5], x.at([0, 0, 2]))
    assert_same_normals(through(neq, "a.snx"), neq)
    with pytest.warns(bn.BlocknormWarning) as caught:
        solution = bn.solve(through(bn.solve(neq), "a.snx"))
    assert sum("no variance" in str(each.message) for each in caught) == 2
    np.testing.assert_allclose(solution["x"], [0.2, np.nan, 0.5])


def test_geodepy_reads_what_we_write(read, tmp_path):
    gnss = pytest.importorskip("geodepy.gnss")
    sample = Sinex([*site("WTZR"), *site("ONSA")])
    path = tmp_path / "b.snx"
    bn.save(bn.solve(read(sample.covariance().replace("ö", "o"))), path, triangle="U")
    estimates, matrices = gnss.read_sinex_estimate(path), gnss.read_sinex_matrix(path)
    assert [each[:3] for each in estimates] == [(c, "1", "20:100:43200") for c in ("WTZR", "ONSA")]
    for k, part in enumerate((slice(0, 3), slice(3, 6))):
        np.testing.assert_allclose(estimates[k][3:6], sample.estimate[part], rtol=1e-13)
        np.testing.assert_allclose(estimates[k][6:9], sample.std[part], rtol=1e-5)
        upper = sample.C[part, part][np.triu_indices(3)]
        np.testing.assert_allclose(matrices[k][2:], upper, rtol=1e-10)


def test_too_many_parameters(tmp_path):
    with pytest.raises(bn.FormatError, match="99,999"):
        bn.save(bn.NormalEquations(bn.Clock(count=100_000)), tmp_path / "a.snx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("matrix", ["COVA", "CORR", "INFO"])
def test_one_arc_is_written_with_what_the_others_told(tmp_path, matrix):
    rng, arcs = np.random.default_rng(0), []
    for _ in range(2):
        clock, field = bn.Clock(count=2), bn.Group("field", count=3)
        arcs.append(neq := bn.NormalEquations(clock, field))
        terms = clock.at(np.arange(12) % 2), field.design(rng.normal(size=(12, 3)))
        neq.observe(rng.normal(size=12), *terms)
    one = bn.solve_arcs([each.copy for each in arcs], "auto").arc(0)
    bn.save(one, tmp_path / "a.snx", matrix=matrix)
    back, joint = bn.solve(bn.load(tmp_path / "a.snx")), bn.solve(bn.stack(arcs))
    np.testing.assert_allclose(back.covariance(), joint.covariance("clock_0", "field"), rtol=1e-9)
    np.testing.assert_allclose(back["field"], joint["field"], rtol=1e-9)
    assert back.dof == joint.dof == 17
