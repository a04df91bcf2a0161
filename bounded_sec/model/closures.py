"""Custom terms, and the values of the outside names that their functions read.

Python looks such a name up when the function runs, so terms added in a loop over ``k`` would all
see the last ``k``. Here a name that held different values as two terms were added keeps, in each,
the value that it had then. Any other name is read once for each solve.
"""

from __future__ import annotations

import dis
import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache, partial
from numbers import Number
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

# A name is a cell of an enclosing function, or an entry among a module's globals.
Name = tuple[int, str]
KINDS = ("curves", "utilities", "target_constraints", "source_constraints")

_LIBRARIES = tuple({sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")})
_UNBOUND = object()


@dataclass(frozen=True, eq=False)
class Term:
    """A user's function, and what its names held when it was added."""

    function: Callable[..., Any]
    added_with: dict[Name, Any] = field(default_factory=dict)


@dataclass
class Functions:
    """The parts of a network that are code: ``Term``s by row number, or functions once pinned.

    ``changed`` has the ids of the pinned functions that may differ from those checked when added.
    """

    curves: dict[int, Any] = field(default_factory=dict)
    utilities: dict[int, Any] = field(default_factory=dict)
    target_constraints: dict[int, Any] = field(default_factory=dict)
    source_constraints: dict[int, Any] = field(default_factory=dict)
    changed: set[int] = field(default_factory=set)
    _first: dict[Name, Term] = field(default_factory=dict)  # the first term to read each name
    _varied: set[Name] = field(default_factory=set)

    def __bool__(self) -> bool:
        return any(getattr(self, kind) for kind in KINDS)

    def copy(self) -> Functions:
        return Functions(*(getattr(self, part.name).copy() for part in fields(self)))

    def term(self, function: Callable[..., Any]) -> Term:
        """Note what the function's names hold now."""
        term = Term(function)
        _pinned(function, term.added_with.setdefault, {})
        for name, value in term.added_with.items():
            if not _same(self._first.setdefault(name, term).added_with[name], value):
                self._varied.add(name)
        return term

    def pinned(self) -> tuple[Functions, list[tuple[Name, Any]]]:
        """Functions that no later assignment can change, and the values that they were given."""
        values: list[tuple[Name, Any]] = []
        functions, changed = {}, set()
        for term in dict.fromkeys(t for kind in KINDS for t in getattr(self, kind).values()):
            first = len(values)
            functions[term] = _pinned(term.function, partial(self._read, term, values), {})
            if not all(_is_as_added(term, *pair) for pair in values[first:]):
                changed.add(id(functions[term]))
        parts = ({row: functions[t] for row, t in getattr(self, kind).items()} for kind in KINDS)
        return replace(Functions(*parts), changed=changed), values  # type: ignore[arg-type]

    def _read(self, term: Term, values: list[tuple[Name, Any]], name: Name, now: Any) -> Any:
        value = term.added_with.get(name, now) if name in self._varied else now
        values.append((name, value))
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        # Names mean nothing in another process, so those that varied are pinned beforehand.
        def portable(term: Term) -> Term:
            if self._varied.isdisjoint(term.added_with):
                return Term(term.function)
            return Term(_pinned(term.function, partial(self._read, term, []), {}))

        parts = ({row: portable(t) for row, t in getattr(self, kind).items()} for kind in KINDS)
        return Functions, tuple(parts)


def same_values(one: list[tuple[Name, Any]], other: list[tuple[Name, Any]]) -> bool:
    pairs = zip(one, other, strict=False)
    return len(one) == len(other) and all(a == b and _same(x, y) for (a, x), (b, y) in pairs)


def _same(one: Any, other: Any) -> bool:
    plain = isinstance(one, Number | str) and isinstance(other, Number | str)
    return one is other or (plain and bool(one == other))


def _is_as_added(term: Term, name: Name, value: Any) -> bool:
    fixed = isinstance(value, Number | str | ModuleType | FunctionType | type | None)
    return fixed and _same(term.added_with.get(name, _UNBOUND), value)


def _pinned(function: Any, read: Callable[[Name, Any], Any], done: dict[int, Any]) -> Any:
    """A copy of the function, and of the user's functions that it calls, with names of its own.

    ``read`` gets each name with its present value, and returns the value to keep. ``done`` holds
    the copies made so far, by the id of the original.
    """
    if type(function) is partial:
        return partial(_pinned(function.func, read, done), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(_pinned(function.__func__, read, done), function.__self__)
    if not isinstance(function, FunctionType):
        return function
    # The user's own code may be installed too, so the first function's file always counts.
    file, first = function.__code__.co_filename, next(iter(done.values()), function)
    if file.startswith(_LIBRARIES) and file != first.__code__.co_filename:
        return function
    if id(function) in done:
        return done[id(function)]
    code, module = function.__code__, function.__globals__
    loaded, assigned = _names_of(code)
    # A function that assigns to an outside name, as a counter does, goes on sharing it.
    shares_module = not assigned.issubset(code.co_freevars)
    own = module if shares_module else dict(module)
    old = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    cells = {name: cell if name in assigned else CellType() for name, cell in old.items()}
    twin = done[id(function)] = FunctionType(
        code, own, None, function.__defaults__, tuple(cells.values())
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    vars(twin).update(vars(function))
    for name, cell in old.items():
        if name not in assigned and _is_filled(cell):
            cells[name].cell_contents = _pinned(
                read((id(cell), name), cell.cell_contents), read, done
            )
    for name in () if shares_module else loaded:
        if name in module:
            own[name] = _pinned(read((id(module), name), module[name]), read, done)
    return twin


def _is_filled(cell: CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


@lru_cache(maxsize=1024)
def _names_of(code: CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that the code reads, and the outside names that it assigns to."""
    loaded: dict[str, None] = {}
    assigned = set()
    for step in _instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            loaded[step.argval] = None
        elif step.opname == "STORE_GLOBAL" or (
            step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        ):
            assigned.add(step.argval)
    return tuple(loaded), frozenset(assigned)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
