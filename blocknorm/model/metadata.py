"""The entries of `metadata` that show facts of a system.

The system holds the facts, so they outlast whatever a user does to the metadata. An entry is kept
up to date for as long as the user leaves it there.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from blocknorm.model import descriptions, provenance
from blocknorm.model.descriptions import Descriptions
from blocknorm.model.system import System


def showing(system: System, metadata: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the metadata that is true of the system."""
    shown = dict(metadata)
    if provenance.is_ours(shown.get(provenance.KEY)):
        shown[provenance.KEY] = provenance.as_metadata(system.origins)
    if isinstance(kept := shown.get(descriptions.KEY), dict):
        described = system.descriptions._asdict().items()
        shown[descriptions.KEY] = kept | {k: v for k, v in described if v or k in kept}
    return copy.deepcopy(shown)


def with_edits(system: System, metadata: Mapping[str, Any]) -> System:
    """The system, with the descriptions that a user has added or changed in the metadata."""
    kept = metadata.get(descriptions.KEY) if isinstance(metadata, Mapping) else None
    if not isinstance(kept, dict):
        return system
    known = system.descriptions._asdict().items()
    edited = Descriptions(*(kept[k] if isinstance(kept.get(k), dict) else v for k, v in known))
    if edited == system.descriptions:
        return system
    return replace(system, descriptions=copy.deepcopy(edited))
