import pytest
import tomli_w

from bounded_sec.negotiation import remote
from tests.parties import in_process


@pytest.fixture
def no_processes(monkeypatch):
    monkeypatch.setattr(remote, "connected", in_process)


@pytest.fixture
def write(tmp_path):
    """Write each party's file: Python if it is given as text, else TOML."""

    def write_files(**contents):
        files = {}
        for party, content in contents.items():
            script = isinstance(content, str)
            files[party] = tmp_path / f"{party}.{'py' if script else 'toml'}"
            text = f"import bounded_sec as bs\n{content}" if script else tomli_w.dumps(content)
            files[party].write_text(text, "utf-8")
        return files

    return write_files
