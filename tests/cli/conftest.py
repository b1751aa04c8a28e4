import pytest


@pytest.fixture(autouse=True)
def _away_from_the_developers_cluster(tmp_path, monkeypatch):
    """A command that names no cluster looks for one in the current folder."""
    monkeypatch.chdir(tmp_path)
