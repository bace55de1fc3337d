import pytest

import blocknorm as bn


@pytest.fixture
def read(tmp_path):
    """Load text or bytes as a file."""

    def read(content, name="a.snx", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return bn.load(tmp_path / name, **options)

    return read


@pytest.fixture
def through(tmp_path):
    """Save, and load again."""

    def through(content, name, **options):
        bn.save(content, tmp_path / name, **options)
        return bn.load(tmp_path / name)

    return through
