"""The frame of a SINEX file: a header line, blocks from +TITLE to -TITLE, and %ENDSNX."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from blocknorm.formats.common.text import Text

_HEADER_GAPS = (5, 10, 14, 27, 31, 44, 57, 59, 65, 67)  # the columns between fields, from 0


class Block(NamedTuple):
    text: Text
    name: str
    flags: list[str]  # the rest of the title, such as L and COVA
    title: int  # offsets: of the title, the first line within, and the closing line
    start: int
    stop: int
    earlier: Block | None = None  # of the same name, whose lines come first

    @property
    def where(self) -> str:
        return self.text.where(self.title)

    def lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are neither blank nor comments, each with its offset."""
        block: Block | None = self
        spans = []
        while block:
            spans.append(self.text.lines(block.start, block.stop))
            block = block.earlier
        return (each for span in reversed(spans) for each in span if each[1][0] != "*")


def split(text: Text) -> tuple[list[str], dict[str, Block]]:
    """The fields of the header line, and the blocks that are not empty."""
    at, line = next(text.lines(), (0, ""))
    if not line.startswith("%=SNX"):
        raise text.error(at, f"a SINEX file starts with %=SNX, not with {line[:20]!r}")
    header, blocks = _header_fields(line), dict[str, Block]()
    while (at := text.line_end(at)) < len(text.data):
        line = text.line(at)
        if line.startswith("%ENDSNX"):
            if (second := text.data.find(b"%=SNX", at)) >= 0:
                raise text.error(second, "a second SINEX file starts here: split them")
            return header, blocks
        if re.match(r"-[A-Z]+/", line):
            raise text.error(at, f"{line[:50]} closes a block that was never opened")
        if re.match(r"\+\S", line):
            block = block_at(text, at)
            if (first := next(block.lines(), None)) and block.name != "FILE/COMMENT":
                if block.name == "SATELLITE/PHASE_CENTER" and first[1].count(":") == 6:
                    block = block._replace(name="SOLUTION/EPOCHS")  # as GROOPS has titled it
                if block.name in blocks and re.match(r"SOLUTION/(?!EPOCHS)", block.name):
                    raise text.error(at, f"this is a second {block.name} block")
                blocks[block.name] = block._replace(earlier=blocks.get(block.name))
            at = block.stop
    raise text.error(len(text.data) - 1, "the file is truncated: %ENDSNX is missing")


def _header_fields(line: str) -> list[str]:
    """By their columns, since any may be blank; as words where the line does not keep to them."""
    if any(line[k : k + 1].strip() for k in _HEADER_GAPS):
        return line.split()
    return [line[k + 1 : end].strip() for k, end in pairwise((-1, *_HEADER_GAPS))]


def block_at(text: Text, title: int) -> Block:
    name, *flags = text.line(title)[1:].upper().split()
    start = text.line_end(title)
    # Only the first letters: ACKNOWLEDGMENTS is spelt in two ways, even within one file.
    stop = text.data.find(b"\n-" + text.data[title + 1 : start].split()[0][:14], start - 1) + 1
    if not stop:
        raise text.error(len(text.data) - 1, f"the file is truncated: {name[:50]} never ends")
    inner = text.data.find(b"\n+", start - 1, stop) + 1
    if inner and name != "FILE/COMMENT":  # which is free text, whatever the standard says
        raise text.error(inner, f"a block starts, but {name[:50]} has not ended")
    return Block(text, name, flags, title, start, stop)


def framed(title: str, heading: str | None, lines: Iterable[str]) -> list[str]:
    """A block to write; nothing if it would be empty."""
    lines = list(lines)
    return [f"+{title}", *([heading] if heading else []), *lines, f"-{title}"] if lines else []
