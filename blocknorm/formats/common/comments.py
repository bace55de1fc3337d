"""JSON in the comment lines of a format that has no place for it. Other programs skip them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

from blocknorm.formats.common.group_records import malformed
from blocknorm.formats.common.text import Text

_WIDTH = 79


def write_comments(content: dict[str, Any], mark: str) -> Iterator[str]:
    """Lines that start with a mark, which has the format's sign for a comment."""
    # With no blank in it, stripping the ends of lines does no harm.
    line = json.dumps(content, separators=(",", ":")).replace(" ", "\\u0020")
    step = _WIDTH - len(mark) - 1
    return (f"{mark} {line[k : k + step]}" for k in range(0, len(line), step))


def read_comments(text: Text, stop: int, mark: str) -> tuple[Any, str] | None:
    """The content of such lines before `stop`, and their place for messages."""
    pattern = re.compile(re.escape(f"\n{mark} ".encode()) + rb"(\S+)")
    if not (parts := list(pattern.finditer(text.data, 0, stop))):
        return None
    with malformed(where := text.where(parts[0].end())):
        return json.loads(b"".join(part[1] for part in parts)), where
