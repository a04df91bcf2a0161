"""docs/files.md says what the code does."""

from pathlib import Path

import pytest

from bounded_sec.files.paths import MOST_MEGABYTES
from bounded_sec.model.schema import TABLES

PAGE = Path(__file__).parents[2] / "docs" / "files.md"


def reference_row(column):
    allowed = column.range.words if column.range else ", ".join(column.choices) or "a name"
    default = f"{column.default:g}" if isinstance(column.default, float) else column.default
    default = "required" if column.required else default or ""
    return f"| `{column.name}` | {column.meaning} | {allowed} | {default} |"


@pytest.mark.parametrize("kind", TABLES)
def test_the_column_reference_is_the_schema(kind):
    section = PAGE.read_text("utf-8").split(f"### {kind.capitalize()}\n")[1].split("\n#")[0]
    rows = [line for line in section.splitlines() if line.startswith("| `")]
    assert rows == [reference_row(column) for column in TABLES[kind].values()]


def test_the_size_limits_are_stated():
    page = PAGE.read_text("utf-8")
    assert all(f"| {kind} | {most:,} MB" in page for kind, most in MOST_MEGABYTES.items())
