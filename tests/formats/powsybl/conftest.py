import pytest

from tieline import read_grid

pytest.importorskip("pypowsybl")


@pytest.fixture
def read(tmp_path):
    def read(name, contents):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_grid(tmp_path / name)

    return read


@pytest.fixture
def read_model(tmp_path_factory):
    """Read a sample model, or its files by name."""

    def read(model):
        folder = tmp_path_factory.mktemp("cgmes") / "model"
        folder.mkdir()
        for name, text in (model if isinstance(model, dict) else model.files()).items():
            (folder / f"{name}.xml").write_text(text, encoding="utf-8")
        return read_grid(folder)

    return read
