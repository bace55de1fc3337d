"""Holds the extra `cholmod` to the releases of scikit-sparse that build on this machine.

Version 0.5 needs SuiteSparse 7.4. No marker can say that, and pip does not fall back on 0.4.
"""

import os
import re
import sys
from pathlib import Path

from hatchling.metadata.plugin.interface import MetadataHookInterface


def suitesparse_version() -> tuple[int, ...] | None:
    """That of the first headers that a build would find."""
    prefixes = sys.prefix, sys.base_prefix, os.environ.get("CONDA_PREFIX"), "/usr/local", "/usr"
    folders = [os.environ.get("SUITESPARSE_INCLUDE_DIR")]
    folders += [f"{each}/include{sub}" for each in prefixes if each for sub in ("/suitesparse", "")]
    for header in (Path(folder, "SuiteSparse_config.h") for folder in folders if folder):
        if header.is_file():
            text = header.read_text(errors="replace")
            return tuple(
                map(int, re.findall(r"#define SUITESPARSE_(?:MAIN|SUB)_VERSION +(\d+)", text))
            )
    return None


class Hook(MetadataHookInterface):
    def update(self, metadata: dict) -> None:
        version = suitesparse_version()
        if version and version < (7, 4):
            extras = metadata["optional-dependencies"]
            extras["cholmod"] = [each.replace("<0.6", "<0.5") for each in extras["cholmod"]]
