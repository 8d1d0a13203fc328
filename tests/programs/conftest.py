import tempfile

import pytest


@pytest.fixture(autouse=True)
def scratch(tmp_path, tmp_path_factory, monkeypatch):
    """Work in an empty folder, and return an empty temporary folder, so that whatever is left there shows."""
    folder = tmp_path_factory.mktemp("t")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder
