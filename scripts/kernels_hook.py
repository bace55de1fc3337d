"""Builds the kernels when the package is built.

A wheel gets them for every level of processor of its platform, which BLOCKNORM_PLATFORM may name
by its tag. An editable checkout gets them for this processor, and Numba to build them again.
"""

import os
import subprocess
import sys
import tempfile

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags


class Hook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        command = [sys.executable, "-m", "blocknorm.compiled.toolchain"]
        if version == "editable":
            tools = self.metadata.build.requires
            build_data["dependencies"] += [each for each in tools if each.startswith("numba")]
        else:
            platform = os.environ.get("BLOCKNORM_PLATFORM") or next(iter(platform_tags()))
            self.folder = tempfile.TemporaryDirectory()
            command += [self.folder.name, "--platform", platform]
            build_data["force_include"][self.folder.name] = "blocknorm/compiled/machine_code"
            # The code reaches Python through its stable interface, so it serves every version.
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        subprocess.run(command, cwd=self.root, check=True)
