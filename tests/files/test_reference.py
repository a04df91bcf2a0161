"""The pages on files and on the command line say what the code does."""

from pathlib import Path

import pytest
import typer

from bounded_sec.cli import app
from bounded_sec.files.paths import MOST_MEGABYTES
from bounded_sec.model.schema import SCHEMA

DOCS = Path(__file__).parents[2] / "docs"
PAGE = DOCS / "files.md"


def reference_row(column):
    default = f"{column.default:g}" if isinstance(column.default, float) else column.default
    default = "required" if column.required else "false" if default is False else default or ""
    return f"| `{column.name}` | {column.meaning} | {column.allowed} | {default} |"


@pytest.mark.parametrize("kind", [kind for kind in SCHEMA if kind != "schedule"])
def test_the_column_reference_is_the_schema(kind):
    section = PAGE.read_text("utf-8").split(f"### {kind.capitalize()}\n")[1].split("\n#")[0]
    rows = [line for line in section.splitlines() if line.startswith("| `")]
    assert rows == [reference_row(column) for column in SCHEMA[kind].values()]


def test_the_size_limits_are_stated():
    page = PAGE.read_text("utf-8")
    assert all(f"| {kind} | {most:,} MB" in page for kind, most in MOST_MEGABYTES.items())


def test_every_option_is_described():
    page, commands = (
        (DOCS / "command-line.md").read_text("utf-8"),
        typer.main.get_command(app).commands,
    )
    flags = {
        flag for command in commands.values() for option in command.params for flag in option.opts
    }
    assert [flag for flag in flags if flag.startswith("--") and f"`{flag}" not in page] == []
