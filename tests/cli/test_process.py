"""What only a real process shows: its imports, its pipes and its terminal."""

import os
import subprocess
import sys

import pytest

import bounded_sec as bs

PROGRAM = [sys.executable, "-m", "bounded_sec"]


@pytest.fixture
def solve(tmp_path):
    (tmp_path / "a.csv").write_text("name,loss,r\n病院,1,1\nb,2,1\n", "utf-8")
    return [*PROGRAM, "solve", str(tmp_path / "a.csv"), "--budget", "3"]


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", *PROGRAM[1:], "solve", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--budget" in done.stdout
    assert imported & {"typer", "numpy", "pandas", "cvxpy", "openpyxl"} == {"typer"}


def test_version(run):
    assert run("--version").stdout == f"bounded-sec {bs.__version__}\n"


def test_an_ascii_terminal_gets_escapes(solve):
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(solve, capture_output=True, env=environment, check=True)
    assert (rb"\u75c5\u9662" in done.stdout, done.stderr) == (True, b"")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar_and_a_closed_pipe_changes_nothing(solve, tmp_path):
    screen, terminal = os.openpty()
    closed, pipe = os.pipe()
    os.close(closed)
    command, environment = (
        [*solve, "--out", tmp_path / "plan.json"],
        {**os.environ, "TERM": "xterm"},
    )
    with subprocess.Popen(command, stdout=pipe, stderr=terminal, env=environment) as process:
        os.close(terminal), os.close(pipe)
        shown = b"".join(iter(lambda: read_until_closed(screen), b""))
    os.close(screen)
    assert (process.returncode, b"Solving" in shown, b"Error" in shown) == (0, True, False)
    assert bs.load_plan(tmp_path / "plan.json").status == "optimal"


def read_until_closed(screen):
    try:
        return os.read(screen, 4096)
    except OSError:
        return b""
