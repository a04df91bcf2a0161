"""What every command shares: groups of options, and errors turned into an exit status."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import typer

from bounded_sec.cli import console
from bounded_sec.errors import ModelError, SolverError


class ExitStatus(IntEnum):
    OK = 0
    NOT_CERTIFIED = 1
    BAD_INPUT = 2
    INTERRUPTED = 130

    @classmethod
    def of(cls, certified: bool) -> ExitStatus:
        return cls.OK if certified else cls.NOT_CERTIFIED


def as_command(function: Callable[..., int]) -> Callable[..., None]:
    """Wrap a function that returns its exit status as a Typer command.

    A parameter whose type is a dataclass is a group of options: each field is one option.
    """
    own = _parameters(function)
    groups: dict[str, Any] = {
        p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)
    }
    flat = [q for p in own for q in (_parameters(p.annotation) if p.name in groups else [p])]

    def command(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        raise typer.Exit(int(_exit_status(lambda: function(**values))))

    command.__name__, command.__doc__ = function.__name__, function.__doc__
    command.__annotations__ = {p.name: p.annotation for p in flat}
    vars(command)["__signature__"] = inspect.Signature(flat)
    return command


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    return [p.replace(kind=p.KEYWORD_ONLY) for p in parameters]


def _exit_status(work: Callable[[], int]) -> int:
    try:
        with console.session():
            return work()
    except ModelError as error:
        console.tell(f"Error: {error}")
        return ExitStatus.BAD_INPUT
    except SolverError as error:
        console.tell(f"Error: {error}")
        return ExitStatus.NOT_CERTIFIED
    except MemoryError:
        console.tell("Error: out of memory; use a smaller network or a larger machine")
        return ExitStatus.NOT_CERTIFIED
    except KeyboardInterrupt:
        console.tell("Interrupted.")
        return ExitStatus.INTERRUPTED
