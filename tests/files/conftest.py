from pathlib import Path

import openpyxl
import pytest
from typer.testing import CliRunner

import bounded_sec as bs
from bounded_sec.cli import app


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write text, bytes or a mapping of sheets, in a folder that is also the working one."""
    monkeypatch.chdir(tmp_path)

    def write(name, content):
        path = Path(name)
        path.parent.mkdir(exist_ok=True)
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def targets_of():
    def targets_of(path, **settings):
        return bs.load(path, **{"budget": 1, **settings}).to_tables()[0]

    return targets_of


@pytest.fixture
def refusal():
    def refusal(path, **settings):
        with pytest.raises(bs.ModelError) as caught:
            bs.load(path, **{"budget": 1, **settings})
        return str(caught.value)

    return refusal


@pytest.fixture
def run(write):
    """Run a command in the working folder, letting through what would be a traceback."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
