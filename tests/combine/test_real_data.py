"""The operations on real files, against what their producers published."""

import numpy as np
import pytest

import blocknorm as bn
from tests.combine.arcs import close
from tests.grace import real_day

DEFINING = [2, 3, 8, 9, 10, 12, 13, 15, 17, 21, 22, 25, 26, 27, 35, 39, 42, 43, 44, 45, 46, 48, 49]
DEFINING += [50, 52, 54, 55, 56, 58, 59, 61, 62, 63, 64, 68, 69, 70, 73, 74]

pytestmark = pytest.mark.filterwarnings("ignore:.*21DEC20XA.*variance factor")


@pytest.fixture(scope="module")
def path(data):
    return data / "sinex" / "21DEC20XA.snx"


@pytest.fixture(scope="module")
def free(path):
    return bn.load(path)


def block(path, name):
    lines = path.read_text(encoding="latin-1").split(f"+{name}")[1].split(f"-{name}")[0]
    return [line for line in lines.splitlines()[1:] if line.startswith(" ")]


def with_datum(neq):
    stations = bn.Selection("station", exclude="7390")
    neq = bn.constrain_datum(neq, stations, translation=1e-5, rotation=1e-5)
    source = neq.group("source")
    a, d = source.apriori.T
    rows = np.array(
        [
            [np.cos(a) * np.sin(d) * np.cos(d), -np.sin(a)],
            [np.sin(a) * np.sin(d) * np.cos(d), np.cos(a)],
            [-(np.cos(d) ** 2), 0 * d],
        ]
    ).transpose(0, 2, 1)
    rows *= np.isin(np.arange(source.count) + 1, DEFINING)[:, None]
    neq = bn.constrain_linear(neq, np.zeros(3), source.design(rows.reshape(3, -1)), sigma=1e-10)
    return bn.constrain(neq, source, sigma=1e-6)


def test_the_free_system_has_a_defect_of_six(free):
    with pytest.raises(bn.SingularError) as caught:
        bn.solve(free)
    assert caught.value.defect == 6
    assert all("station" in combination for combination in caught.value.combinations)


def test_published_estimates_return(free, path):
    lines = [line.replace("D", "E") for line in block(path, "SOLUTION/ESTIMATE")]
    published, sigma = np.array([(line[47:68], line[69:80]) for line in lines], float).T
    ours = bn.solve(with_datum(free)).columns()["estimate"]
    assert np.abs((ours - published) / sigma).max() < 0.003


def test_counts_in_a_file_written_after_a_reduction(free, tmp_path):
    neq = with_datum(free)
    reduction, whole = bn.reduce(neq, "eliminate source"), bn.solve(neq)
    bn.save(reduction.equations, tmp_path / "reduced.snx")
    stated = {
        line[:31].strip(): float(line[31:])
        for line in block(tmp_path / "reduced.snx", "SOLUTION/STATISTICS")
    }
    assert stated["NUMBER OF UNKNOWNS"] == free.unknowns + free.eliminated
    assert stated["NUMBER OF OBSERVATIONS"] == free.count + 9 + 2 * free.group("source").count
    assert stated["NUMBER OF DEGREES OF FREEDOM"] == whole.dof
    recovered = reduction.recover(bn.solve(bn.load(tmp_path / "reduced.snx")))
    assert recovered.dof == whole.dof
    close(recovered.sigma0, whole.sigma0)
    for name in ("station", "source"):
        close((recovered[name] - whole[name]) / whole.std(name), 0 * whole[name], 1e-3)
        close(recovered.std(name) / whole.std(name), np.ones(whole[name].shape), 1e-6)


def test_a_reduction_keeps_the_defect(free):
    with pytest.raises(bn.SingularError, match="defect of 6"):
        bn.solve(bn.reduce(free, "eliminate source").equations)


def test_one_solution_in_two_files_stacks_to_itself(data):
    inputs = [bn.load(data / "sinex" / f"testsnx{k}.in.snx") for k in (1, 2)]
    inputs[1] = bn.set_apriori(inputs[1], "station", inputs[1].group("station").apriori + 0.5)
    one, both = bn.solve(inputs[0]), bn.solve(bn.stack(inputs))
    assert np.abs(both.estimate("station") - one.estimate("station")).max() < 1e-7
    close(both.std("station") / one.std("station"), np.full(one["station"].shape, 0.5**0.5))


@pytest.mark.parametrize("plan", ["rapid", "eliminate clock"])
def test_the_real_day_reduced_and_recovered(data, plan):
    d, expected = (dict(np.load(data / "grace-a" / f"{n}.npz")) for n in ("arc", "arc-expected"))
    reduction = bn.reduce(real_day(d), plan)
    solution = reduction.recover(bn.solve(reduction.equations))
    assert solution.dof == expected["dof"]
    close(solution.sigma0, expected["sigma0"], 1e-6)
    for name, key in (("orbit", "state"), ("clock", "clock"), ("ambiguity", "ambiguity")):
        std = expected[f"{key}_std"]
        assert np.abs((solution[name] - expected[key]) / std).max() < 1e-4
        assert np.abs(solution.std(name) / std - 1).max() < 1e-6
    close(solution.redundancy("phase"), expected["phase_redundancy"], 1e-6)
