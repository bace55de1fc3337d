"""A solution for pandas and xarray."""

from __future__ import annotations

from typing import Any

from blocknorm.errors import InputError, import_extra
from blocknorm.model.chain import apriori_of
from blocknorm.solution.columns import corrections_and_std, parameter_columns, times_of
from blocknorm.solution.fit import Fit


def as_data_frame(fit: Fit) -> Any:
    frame = import_extra("pandas", "pandas").DataFrame(parameter_columns(fit, states=True))
    frame.attrs = _statistics(fit)
    return frame


def as_dataset(fit: Fit) -> Any:
    xarray, layout = import_extra("xarray", "xarray"), fit.layout
    x, std = corrections_and_std(fit)
    variables, coordinates = dict[str, Any](), dict[str, Any]()
    for g, group in enumerate(layout.groups):
        block, component = f"{group.name}_block", f"{group.name}_component"
        shape, dimensions = (group.count, group.size), [block, component]
        own: dict[str, Any] = {block: [*(group.labels or range(group.count))]}
        if (times := times_of(group)) is not None:
            own[f"{group.name}_time"] = block, times
        if group.size == 1:
            shape, dimensions = shape[:1], dimensions[:1]  # type: ignore[assignment]
        else:
            own[component] = [*(group.components or range(group.size))]
        units = {*(group.units or ())}
        attributes = {"kind": group.kind} | ({"units": min(units)} if len(units) == 1 else {})
        if len(units) > 1:
            own[f"{group.name}_unit"] = component, [*(group.units or ())]

        correction, apriori = x[layout.span(g)], apriori_of(group)
        estimate = correction + (0.0 if apriori is None else apriori.ravel())
        results = {"": estimate, "_correction": correction, "_std": std[layout.span(g)]}
        for name in (*own, *(group.name + suffix for suffix in results)):
            if name in variables or name in coordinates:
                raise InputError(f"two groups would both give xarray a {name!r}: rename one")
        coordinates |= own
        for suffix, values in results.items():
            variables[group.name + suffix] = dimensions, values.reshape(shape).copy(), attributes
    return xarray.Dataset(variables, coordinates, _statistics(fit))


def _statistics(fit: Fit) -> dict[str, Any]:
    """What is unknown is left out, since netCDF has no None."""
    known = {
        "sigma0": fit.statistics.sigma0,
        "dof": fit.statistics.dof,
        "apriori_sigma0": fit.apriori_sigma,
    }
    return {name: value for name, value in known.items() if value is not None}
