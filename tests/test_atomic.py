import os
import stat
import threading

import pytest

import bounded_sec as bs
from bounded_sec.atomic import write_atomically


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_the_mode_holds_while_the_draft_is_written(tmp_path, monkeypatch, mode):
    path, seen = tmp_path / "plan.json", []
    path.write_text("old")
    path.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda file: seen.append(os.fstat(file).st_mode))
    write_atomically(path, "new")
    assert [stat.S_IMODE(found) for found in (*seen, path.stat().st_mode)] == [mode, mode]
    assert path.read_text() == "new"


def test_a_read_only_file_is_refused(tmp_path):
    path = tmp_path / "plan.json"
    path.write_text("old")
    path.chmod(0o444)
    with pytest.raises(bs.ModelError, match="read-only"):
        write_atomically(path, "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_pipe_is_written_to(tmp_path):
    path, received = tmp_path / "plan.json", []
    os.mkfifo(path)
    reader = threading.Thread(target=lambda: received.append(path.read_text()), daemon=True)
    reader.start()
    write_atomically(path, "new")
    reader.join(30)
    assert received == ["new"]
    assert path.is_fifo()


def test_a_link_still_leads_to_its_file(tmp_path):
    (tmp_path / "file").write_text("old")
    (tmp_path / "link").symlink_to("file")
    write_atomically(tmp_path / "link", "new")
    assert (tmp_path / "file").read_text() == "new"
