"""Build the kernels that are missing or stale, on all cores."""

import argparse
from pathlib import Path

from blocknorm.compiled.processor import targets_of, this_target
from blocknorm.compiled.store import PACKAGED
from blocknorm.compiled.toolchain.building import build_all

parser = argparse.ArgumentParser("python -m blocknorm.compiled.toolchain", description=__doc__)
parser.add_argument("folder", type=Path, nargs="?", default=PACKAGED)
parser.add_argument("--platform", help="such as win_amd64. By default, only for this processor")
options = parser.parse_args()
build_all(options.folder, targets_of(options.platform) if options.platform else [this_target()])
