"""Our words in any case of letters, sizes as text, and tables in any encoding."""

import contextlib
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blocknorm as bn
from blocknorm.arguments.words import size
from blocknorm.plan.plan import PRESETS


@pytest.fixture
def neq():
    height = bn.Group("Höhe σ 高", count=2)
    neq = bn.NormalEquations(height)
    neq.observe([1.0, 2.0, 4.0], height.at([0, 1, 1]))
    return neq


@pytest.mark.parametrize("seed", range(5))
def test_our_words_mean_the_same_in_any_case(seed):
    rng = np.random.default_rng(seed)

    def mixed(word):
        return word[0].upper() + "".join(rng.choice([c, c.upper()]) for c in word[1:])

    for preset in PRESETS:
        assert bn.Plan.parse(mixed(preset)) == bn.Plan.parse(preset)
    form = '{} Clock By {} {}; {} Pulse "Carry" {} AMB; {} {} {}'
    ours = ["eliminate", "by", "metis", "sweep", "carry", "solve", "superlu", "sparse"]
    steps = bn.Eliminate("Clock", "By", ordering="metis"), bn.Sweep("Pulse", "Carry", carry="AMB")
    plan = bn.Plan(*steps, bn.Solve("superlu", sparse=True))
    assert bn.Plan.parse(form.format(*map(mixed, ours))) == plan
    assert bn.Solve(mixed("auto"), ordering=mixed("metis")) == bn.Solve(ordering="metis")


def test_a_group_may_be_named_like_our_words():
    plan = bn.Plan(bn.Eliminate("a", "BY", "METIS"), bn.Sweep("b", "CARRY", "c"))
    assert str(plan) == "eliminate a BY METIS; sweep b CARRY c"
    assert bn.Plan.parse(str(plan)) == plan


def test_words_of_solving_and_of_files(neq, tmp_path):
    name, path = neq.groups[0].name, tmp_path / "a"
    bn.save(bn.solve(neq, "AUTO"), path, format="SINEX", matrix="corr", triangle="u")
    assert "MATRIX_ESTIMATE U CORR" in path.read_text()
    assert_allclose(bn.solve(bn.load(path, matrix="COVARIANCE"), "solve Dense")[name], [1, 3])
    with pytest.raises(bn.PlanError, match="HÖHE"):
        bn.solve(neq, f'eliminate "{name.upper()}"; solve')


@pytest.mark.parametrize(
    ("text", "expected"),
    {"2GiB": 2**31, "2 gb": 2e9, ".5Mi": 2**19, "3k": 3e3, "1e+6": 1e6, " 7 bytes ": 7}.items(),
)
def test_sizes(text, expected):
    assert size(text, "a limit") == expected


@pytest.mark.parametrize("text", ["", "0GB", "-1GB", "2iB", "2,5GB", "GB", "2 km"])
def test_what_is_no_size(neq, text):
    with pytest.raises(bn.InputError, match="memory_limit must be a size"):
        bn.solve(neq, memory_limit=text)


def test_every_memory_limit_takes_text(neq):
    for work in (
        lambda limit: bn.solve(neq, memory_limit=limit).covariance(),
        lambda limit: bn.analyze(neq).solve(neq, memory_limit=limit).covariance(),
        lambda limit: bn.reduce(neq, bn.Plan(bn.Eliminate(*neq.groups)), memory_limit=limit),
    ):
        work("1GiB")
        with pytest.raises(bn.MemoryLimitError):
            work("1B")
    assert bn.compare(neq, ["auto"], memory_limit="1B")["auto"]["skipped"]


@pytest.mark.parametrize(
    ("encoding", "name"),
    {"ascii": r"H\xf6he \u03c3 \u9ad8", "cp1252": r"Höhe \u03c3 \u9ad8", "utf-8": "σ 高"}.items(),
)
def test_tables_print_in_any_encoding(neq, encoding, name):
    plan = bn.Plan(bn.Eliminate(*neq.groups), bn.Solve())
    for table in bn.solve(neq), bn.analyze(neq, plan), bn.compare(neq, [plan, "auto"], repeats=1):
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as out:
            print(table, flush=True)
        assert name in out.buffer.getvalue().decode(encoding)
