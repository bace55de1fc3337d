"""A package's public names, listed once in its `__init__.pyi` and imported on first use."""

import pkgutil
import re

import lazy_loader


def attach(package: str) -> tuple:
    """The package's `__getattr__`, `__dir__` and `__all__`."""
    # Through the importer, since a package in a zip has no files for `attach_stub` to open.
    stub = (pkgutil.get_data(package, "__init__.pyi") or b"").decode()
    names: dict[str, list[str]] = {}
    for module, name in re.findall(r"^from \.(\S*) import [(\s]*(\w+)", stub, re.MULTILINE):
        names.setdefault(module, []).append(name)
    return lazy_loader.attach(package, names.pop("", []), names)
