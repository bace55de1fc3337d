"""The listings in docs/engine.md are what the code prints. Run this file to write them anew."""

import contextlib
import io
import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "engine.md"
EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def with_fresh_listings(page):
    names = {}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(example[2], names)
        return example[1] + (f"\n```text\n{output.getvalue()}```\n" if output.getvalue() else "")

    return EXAMPLE.sub(run, page)


def test_the_listings_are_current():
    page = PAGE.read_text()
    assert page.count("```text") == 2
    assert with_fresh_listings(page) == page


if __name__ == "__main__":
    PAGE.write_text(with_fresh_listings(PAGE.read_text()))
