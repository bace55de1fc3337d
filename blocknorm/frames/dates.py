"""When the positions of a group hold, and over which spans their data were taken."""

from __future__ import annotations

import numpy as np

from blocknorm.formats.sinex.site_lines import stated_spans
from blocknorm.model.groups import Group, labels_of
from blocknorm.model.system import System


def dates_and_spans(station: Group, system: System) -> tuple[np.ndarray, np.ndarray]:
    """NaT where they are unknown. The date stands in for an end that the system does not state."""
    dates = np.full(station.count, "NaT", "M8[s]")
    if station.times is not None and station.times.dtype.kind == "M":
        dates = station.times.astype("M8[s]")
    spans = stated_spans(system.descriptions.sites, labels_of(station).tolist(), dates)
    start, end = np.fmin(dates, spans[:, 1]), np.fmax(dates, spans[:, 0])
    return dates, np.where(np.isnat(spans), np.column_stack([start, end]), spans)
