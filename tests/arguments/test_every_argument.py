"""Every public argument that takes data gets the treatment that docs/arguments.md promises.

The arguments are found from the signatures, and their types from the docstrings. One that is new,
or of an unknown type, fails here until `calls.py` has a call for it.
"""

import inspect
import re
import warnings

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.utils.masked import Masked

import blocknorm as bn
from tests.arguments.calls import CALLS
from tests.test_public_surface import line, public_objects

# The words of types that hold no numbers, and those that join them.
NO_DATA = {*bn.__all__, "type", "str", "path", "bool", "callable", "mapping"}
NO_DATA |= {"concurrent.futures.Executor", "distributed.Client"}
NO_DATA |= {"or", "a", "of", "them", "sequence", "optional"}
LABELS = {"labels", "components", "exclude"}  # text by their type, but they may come in arrays
CALLED_BY_US = {"Backend.factor(N)"}
# Normal equations that were formed without weights have other units, and so has their sigma0.
UNWEIGHTED = [CALLS[f"NormalEquations.add_normals({each})"] for each in ("blocks", "rhs")]
# These are in the unit of the observations, which is not known there.
SIGMA0 = [call for key, call in CALLS.items() if key.endswith(("(sigma0)", "regressive(sigma)"))]
OTHER_UNIT = {
    "m": "mm",
    "m/s": "mm/s",
    "m**-1": "mm**-1",
    "m**-2": "mm**-2",
    "s": "min",
    "min": "s",
    "h": "min",
    "year": "day",
    "deg": "rad",
    "byte": "bit",
}


def arguments_with_data():
    for name, value in public_objects():
        if "(" not in line(name, value):
            continue
        types = {}
        for names, text in re.findall(r"^([*\w, ]+) : (.+)$", inspect.getdoc(value), re.MULTILINE):
            for each in names.split(", "):
                types.setdefault(each.lstrip("*"), {*re.findall(r"[\w.]+", text)})
        for each in inspect.signature(value).parameters:
            if each != "self" and (each in LABELS or not types.get(each, {"unknown"}) <= NO_DATA):
                yield f"{name.removeprefix('bn.')}({each})"


def test_every_argument_has_a_call():
    assert {key.split()[0] for key in CALLS} == {*arguments_with_data()} - CALLED_BY_US


def calls(kinds, **having):
    """Those whose values are of these kinds of NumPy, and which have or lack the given fields."""
    chosen = {
        key: call
        for key, call in CALLS.items()
        if np.asarray(call.value).dtype.kind in kinds
        and all(bool(getattr(call, field)) == wanted for field, wanted in having.items())
    }
    return pytest.mark.parametrize("call", chosen.values(), ids=chosen)


def assert_same(found, expected):
    if isinstance(expected, dict):
        assert_same([*found.items()], [*expected.items()])
    elif isinstance(expected, list | tuple):
        for a, b in zip(found, expected, strict=True):
            assert_same(a, b)
    elif np.asarray(expected).dtype.kind == "f":
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    else:
        np.testing.assert_array_equal(found, expected)


def assert_accepted(call, *forms):
    expected = call.run(call.value)
    for form in forms:
        assert_same(call.run(form), expected)


def assert_refused(call, *forms):
    for form in forms:
        with pytest.raises(bn.InputError):
            call.run(form)
            pytest.fail(f"{form!r} was accepted")


def assert_doubted(call, form):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((bn.InputError, bn.BlocknormWarning), match="kg"):
            call.run(form)


def with_last(value, item):
    """Nested lists, or one value, with another item in the last place."""
    return [*value[:-1], with_last(value[-1], item)] if isinstance(value, list) else item


@calls("fibUM")
def test_containers_are_opened(call):
    array = np.array(call.value)
    forms = [array, array[()], np.ma.array(array, mask=False), xr.DataArray(array)]
    if array.ndim:
        forms += [tuple(call.value), pd.Series(array) if array.ndim == 1 else pd.DataFrame(array)]
    assert_accepted(call, *forms)


@calls("fibUM")
def test_missing_values_are_refused(call):
    array = np.array(call.value)
    last = np.arange(array.size).reshape(array.shape) == array.size - 1
    forms = [np.ma.array(array, mask=last), Masked(array, mask=last)]
    forms += [with_last(call.value, each) for each in (np.ma.masked, pd.NA, np.nan)]
    if array.dtype.kind in "fi":
        forms.append(xr.DataArray(array, attrs={"_FillValue": array.flat[-1]}))
    if array.ndim == 1:
        forms.append(pd.Series(array).convert_dtypes().mask(last))
    assert_refused(call, *forms)


@calls("fibM")
def test_other_types_are_refused(call):
    assert_refused(call, *(with_last(call.value, each) for each in ("many", 1 + 2j, object(), {})))


@calls("i")
def test_integers_are_whole_and_pure(call):
    assert_refused(call, np.add(call.value, 0.5), u.Quantity(call.value, "m", dtype=int))


@calls("i", blocks=True)
def test_indices_are_in_range(call):
    assert_refused(
        call, with_last(call.value, call.blocks), with_last(call.value, -call.blocks - 1)
    )


@calls("f", unit=True)
def test_units_are_converted_or_refused(call):
    unit = OTHER_UNIT[call.unit]
    values = u.Quantity(call.value, call.unit).to_value(unit)
    variable = xr.DataArray(values, attrs={"units": unit})
    assert_accepted(call, u.Quantity(values, unit), pint.Quantity(values, unit), variable)
    if call in UNWEIGHTED:
        assert_doubted(call, values * u.kg)
    else:
        assert_refused(call, values * u.kg)


@calls("f", unit=False)
def test_pure_numbers_do_not_drop_a_unit(call):
    if call not in SIGMA0:
        assert_accepted(call, np.multiply(call.value, 100) * u.percent)
    assert_doubted(call, call.value * u.kg)


@calls("fb", labels=True)
def test_values_follow_their_labels(call):
    table = (pd.Series if np.ndim(call.value) == 1 else pd.DataFrame)(call.value, [*call.labels])
    assert_accepted(call, table[::-1], xr.DataArray(table[::-1]))
