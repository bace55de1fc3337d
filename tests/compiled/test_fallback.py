"""When Numba's internals change, its public interface gives the same results."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from blocknorm.compiled.events import announce_compiling, on_compiling
from blocknorm.compiled.jit import Compiled
from numba.core import compiler, event

import blocknorm as bn
from blocknorm import compiled
from blocknorm.compiled import numba_cache, pipeline, tuning
from tests.compiled.tiny import VALUES, tiny_kernel


@pytest.fixture(autouse=True)
def afresh(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(Compiled, "tuning", True)
    monkeypatch.setattr(numba_cache, "_warned", False)


def changed(*arguments, **options):
    raise AttributeError("changed")


def no_module(patch):
    patch.delattr(compiled, "tuning")
    patch.delitem(sys.modules, tuning.__name__)
    patch.delitem(sys.modules, pipeline.__name__)
    patch.setitem(sys.modules, "numba.core.compiler_machinery", None)


def unknown_option(patch):
    patch.setattr(tuning, "_njit", lambda f, _nrt, **more: numba.njit(f, _gone=_nrt, **more))


def other_template(patch):
    def njit(*arguments, **options):
        dispatcher = numba.njit(*arguments, **options)
        dispatcher.get_call_template = changed
        return dispatcher

    patch.setattr(tuning, "_njit", njit)


def other_options(patch):
    patch.setattr(tuning, "_njit", changed)


def other_passes(patch):
    patch.setattr(pipeline, "LiteralUnroll", object)


def other_statements(patch):
    patch.setattr(pipeline, "build_definitions", changed)


@pytest.mark.parametrize(
    "change",
    [no_module, unknown_option, other_template, other_options, other_passes, other_statements],
)
def test_kernels_do_without_tuning(change, monkeypatch):
    change(monkeypatch)
    with pytest.warns(bn.BlocknormWarning, match="cannot tune") as caught:
        assert [tiny_kernel(factor)(VALUES) for factor in (2, 3)] == [20, 30]
    assert len(caught) == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.delattr("numba.core.caching.NullCache"),
        lambda patch: patch.setattr(compiler.CompileResult, "_reduce", changed),
        lambda patch: patch.setattr(compiler.CompileResult, "_rebuild", changed),
    ],
)
def test_kernels_do_without_a_cache(change, monkeypatch):
    change(monkeypatch)
    with pytest.warns(bn.BlocknormWarning, match="cannot cache") as caught:
        assert [tiny_kernel()(VALUES) for _ in range(2)] == [20, 20]
    assert len(caught) == 1 and Compiled.tuning


@pytest.mark.parametrize("name", ["Listener", "install_listener"])
def test_without_events_a_first_run_counts_as_loading(name, monkeypatch):
    monkeypatch.delattr(event, name)
    seen = []
    with on_compiling(lambda: seen.append("compiling")):
        pass
    with on_compiling(lambda: seen.append("loading"), or_loading=True):
        pass
    assert seen == ["loading"]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_of_compiling_once(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    announce_compiling.cache_clear()
    tiny_kernel(2)(VALUES), tiny_kernel(3)(VALUES)
    assert capsys.readouterr().err.count("is compiling") == terminal
    announce_compiling.cache_clear()
    tiny_kernel(3)(VALUES)  # from the cache
    assert not capsys.readouterr().err


def test_a_kernel_that_raises_does_not_run_twice():
    values = np.array([-5.0])
    with pytest.raises(ArithmeticError):
        tiny_kernel()(values)
    assert values[0] == -4 and Compiled.tuning


def test_what_cannot_be_compiled_at_all_is_our_error():
    with pytest.raises(bn.BlocknormError, match=r"Numba failed to compile .*total") as caught:
        tiny_kernel()(1.0)
    assert isinstance(caught.value.__cause__, numba.TypingError) and Compiled.tuning


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(bn.BlocknormError, match="NUMBA_DISABLE_JIT"):
        tiny_kernel()(VALUES)


UNTUNED = """
import sys, numpy as np, pytest, blocknorm as bn
sys.modules["blocknorm.compiled.pipeline"] = None
with pytest.warns(bn.BlocknormWarning, match="cannot tune"):
    neq = bn.orbit.simulate(hours=0.5, pulse_minutes=3).equations()
    solution = bn.solve(neq, "rapid")
N, b = neq.to_scipy()[:2]
scale = N.diagonal() ** -0.5
Q = scale[:, None] * np.linalg.inv(scale[:, None] * N.toarray() * scale) * scale
std = solution.sigma0 * np.sqrt(Q.diagonal())
for each in solution, bn.solve(neq, "auto"):
    columns = each.columns()
    np.testing.assert_allclose(columns["std"], std, rtol=1e-5)
    np.testing.assert_allclose(columns["correction"] / std, Q @ b / std, atol=1e-3)
"""


@pytest.mark.skipif(bool(os.environ.get("NUMBA_BOUNDSCHECK")), reason="the plain run has done it")
def test_the_real_kernels_are_right_without_tuning(monkeypatch):
    monkeypatch.undo()  # the usual cache, so that only the first run of this test compiles
    environment = os.environ | {"PYTHONPATH": str(Path(bn.__file__).parent.parent)}
    subprocess.run([sys.executable, "-c", UNTUNED], env=environment, check=True)
