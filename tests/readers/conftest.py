from pathlib import Path

import pytest

from ppl_doubletree import read_deaths


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read one text, or several by file name, with " / " between rows."""
    monkeypatch.chdir(tmp_path)

    def read(files, **options):
        files = {"a.csv": files} if isinstance(files, str) else files
        for name, text in files.items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return read_deaths(list(files), **options)

    return read


@pytest.fixture(scope="session")
def cases():
    return Path(__file__).parents[1] / "cases"
