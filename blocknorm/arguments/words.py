"""Our own words, which are read in any case of letters, and sizes such as 2GiB."""

from __future__ import annotations

import re
from collections.abc import Collection

from blocknorm.arguments import checks
from blocknorm.errors import InputError

_SIZE = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) *(?:([kmgt])(i?))?(?:b|bytes?)?")


def find(given: object, known: Collection[str]) -> str | None:
    """The word as we spell it, or None if it is none of these."""
    if not isinstance(given, str):
        return None
    return next((word for word in known if word.lower() == given.strip().lower()), None)


def one_of(given: object, known: Collection[str], what: str) -> str:
    word = find(given, known)
    if word is None:
        *others, last = map(repr, known)
        raise InputError(f"{what} must be {', '.join(others)} or {last}, not {given!r}")
    return word


def size(given: object, what: str) -> float | None:
    """Bytes, from a number, a quantity, or text in which a GB is 1000**3 and a GiB 1024**3."""
    if given is None:
        return None
    if not isinstance(given, str):
        return checks.positive(given, what, "bytes", finite=False)
    parts = _SIZE.fullmatch(given.strip().lower())
    if parts is None or not float(parts[1]):
        raise InputError(f"{what} must be a size such as 500MB or 2GiB, not {given!r}")
    number, prefix, binary = parts.groups()
    return float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
