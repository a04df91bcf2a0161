import pytest
from typer.testing import CliRunner

from bounded_sec.cli import app


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command in an empty folder, letting through any exception that would be a traceback."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, list(words), catch_exceptions=False)
