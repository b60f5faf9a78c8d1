import pytest

from tieline import read_grid


@pytest.fixture
def read(tmp_path):
    def read(contents, name="case.raw"):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_grid(tmp_path / name)

    return read
