"""The command line. A command is a function here and a line in ``COMMANDS``.

These modules import the library inside their functions, so that ``--help`` answers at once.
"""

from __future__ import annotations

from typing import Annotated

import typer

from bounded_sec import __version__
from bounded_sec.cli import new, paper, report, solve
from bounded_sec.cli.command import as_command

COMMANDS = (
    new.new,
    solve.solve,
    solve.verify,
    report.report,
    paper.paper,
    solve.negotiate,
)

app = typer.Typer(
    help="Where should the security money go? Certified plans for networks of funders and assets.",
    epilog="Exit status 0: certified. 1: not certified, or verification failed. 2: bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _function in COMMANDS:
    app.command()(as_command(_function))


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bounded-sec {__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Hold the options that come before a command."""


def main() -> None:
    """Run ``bounded-sec``."""
    app(prog_name="bounded-sec")
