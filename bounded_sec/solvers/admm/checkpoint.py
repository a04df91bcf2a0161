"""The state of an ADMM run as a file, from which a later run goes on.

The file is a NumPy ``.npz`` archive with no pickles: ``header`` holds JSON, and every other member
an array of numbers. It ends with the SHA-256 of all the bytes before, as the zip's comment.
Format 1 is for a bipartite form, and format 2, whose fingerprint covers more, for any other.
"""

from __future__ import annotations

import hashlib
import io
import json
import logging
import os
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from bounded_sec.atomic import write_atomically
from bounded_sec.errors import ModelError
from bounded_sec.form.arrays import Floats
from bounded_sec.form.custom import NodeConstraints, build_constraints
from bounded_sec.form.sides import Side, Sources, Targets
from bounded_sec.form.standard import Form
from bounded_sec.solvers.methods import ADMM
from bounded_sec.solvers.warm_start import WarmStart

_log = logging.getLogger(__name__)

FORMATS = (1, 2)
INTERVAL_SECONDS = 2.0

_DIGEST_LENGTH = 64
_FIX = "delete it to start afresh, or name another file"


class Resumable(Protocol):
    """An iteration. Its state has at least the vectors "amounts", "prices" and "penalty"."""

    round: int

    def begin(self, start: WarmStart | None) -> None: ...

    def state(self) -> dict[str, Floats]: ...

    def restore(self, state: Mapping[str, Floats]) -> None: ...


class Checkpoint:
    """The method's checkpoint for the network with this fingerprint, and vectors of this length.
    It is read at once, so that a file which cannot serve is refused before any work, and is never
    written over.
    """

    def __init__(self, method: ADMM, network: str, length: int, version: int = 1) -> None:
        assert method.checkpoint is not None
        self._path, self._length = Path(method.checkpoint).expanduser(), length
        self._identity = {"format": version, "network": network, "eta": method.eta}
        self._header: dict[str, Any] = {}
        self._state: dict[str, Floats] = {}
        self._due, self._saved_round = 0.0, 0
        if os.path.exists(self._path):
            self._header, self._state = _read(self._path, network, length)
        elif not os.path.isdir(self._path.parent):
            raise ModelError(f"{self._path}: there is no folder {self._path.parent}; create it")

    @staticmethod
    def of(method: ADMM, form: Form, length: int) -> Checkpoint:
        return Checkpoint(method, fingerprint_of(form), length, 1 if form.is_bipartite else 2)

    def begin(self, iteration: Resumable, start: WarmStart | None) -> None:
        """Begin where the file left off, or from ``start`` if there was no file."""
        state, self._state = self._state, {}
        if not state:
            iteration.begin(start)
            return
        iteration.begin(WarmStart(state["amounts"], state["prices"]))
        # The rest suits only the same iteration. What it lacks stays as `begin` chose.
        if self._header.get("eta") == self._identity["eta"]:
            begun = iteration.state()
            fits = {k for k in begun.keys() & state if state[k].shape == np.shape(begun[k])}
            iteration.restore(begun | {key: state[key] for key in fits})
        iteration.round = self._saved_round = self._header["round"]
        _log.info("%s: going on from round %s", self._path, f"{iteration.round:,}")

    def save_if_due(self, iteration: Resumable) -> None:
        if time.monotonic() >= self._due:
            self.save(iteration)

    def save(self, iteration: Resumable) -> None:
        """Save, unless no round has ended since the last time."""
        if iteration.round == self._saved_round:
            return
        began = time.monotonic()
        state = {key: np.asarray(value, float) for key, value in iteration.state().items()}
        try:
            if _is_sound(state, self._length):
                write_atomically(
                    self._path, _pack({**self._identity, "round": iteration.round}, state)
                )
        except ModelError as error:
            if not self._due:
                raise
            _log.warning("%s", error)  # A disk that fills up late must not cost the plan.
        self._saved_round, now = iteration.round, time.monotonic()
        self._due = now + max(INTERVAL_SECONDS, 20 * (now - began))


def _pack(header: dict[str, Any], state: dict[str, Floats]) -> bytes:
    buffer = io.BytesIO()
    members: dict[str, Any] = {"header": np.array(json.dumps(header)), **state}
    np.savez(buffer, **members)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = bytes(_DIGEST_LENGTH)
    body = buffer.getvalue()[:-_DIGEST_LENGTH]
    return body + _digest(body)


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def _read(path: Path, network: str, length: int) -> tuple[dict[str, Any], dict[str, Floats]]:
    damaged = ModelError(f"{path}: this is not a checkpoint, or it is damaged; {_FIX}")
    try:
        content = path.read_bytes() if path.is_file() else b""
    except OSError as error:
        raise ModelError(f"{path}: the checkpoint cannot be read ({error.strerror})") from error
    if content[-_DIGEST_LENGTH:] != _digest(content[:-_DIGEST_LENGTH]):
        raise damaged
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            version = header["format"]
            names = set(archive.files) - {"header"} if version in FORMATS else ()
            state = {name: archive[name].astype(float) for name in names}
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise damaged from error
    if version not in FORMATS:
        raise ModelError(
            f"{path}: the checkpoint's format is {version!r}, and this version reads formats up "
            f"to {FORMATS[-1]}; upgrade bounded_sec"
        )
    if header.get("network") != network:
        raise ModelError(f"{path}: this checkpoint is from another network; {_FIX}")
    if not (_is_sound(state, length) and isinstance(header.get("round"), int)):
        raise damaged
    return header, state


def _is_sound(state: dict[str, Floats], length: int) -> bool:
    needed = [state.get(name, np.empty(())) for name in ("amounts", "prices", "penalty")]
    whole = all(vector.shape == (length,) and np.isfinite(vector).all() for vector in needed)
    return whole and bool((state["penalty"] > 0).all())


# Code has no stable spelling, so a custom term is known by its values at these amounts.
_PROBES = (0.0, 3e-7, 2e-3, 0.7, 11.0, 1.3e3, 1.7e6, 1.9e10)
# The last bits of a logarithm differ from machine to machine.
_BITS = 32


def fingerprint(*sides: Side) -> str:
    """The SHA-256 of the sides' names, edges, numbers and custom terms, in hexadecimal.

    Only values enter it, in an order that is part of the format.
    """
    digest = hashlib.sha256()
    for side in sides:
        digest.update(json.dumps([side.names.tolist(), side.neighbour_names.tolist()]).encode())
        for positions in (side.node, side.neighbour):
            digest.update(positions.astype("<i8").tobytes())
        for numbers in _numbers(side):
            digest.update(_rounded(numbers))
    return digest.hexdigest()


def fingerprint_of(form: Form) -> str:
    """That of the form's sides, and of all that couples them."""
    of_sides = fingerprint(*form.sides)
    if form.is_bipartite:
        return of_sides
    digest = hashlib.sha256(of_sides.encode())
    for key, numbers in _couplings(form).items():
        for values in numbers:
            digest.update(f"{key} {np.size(values)}".encode() + _rounded(values))
    return digest.hexdigest()


def _numbers(side: Side) -> Iterator[Any]:
    yield from (side.lower, side.upper, side.edge_floor, side.edge_cap)
    if isinstance(side, Targets):
        yield from (side.loss, *side.curve, side.effectiveness)
        functions = side.custom_curves
    else:
        assert isinstance(side, Sources)
        yield from side.utility
        functions = side.custom_utilities
    for position in sorted(functions):
        yield [position, *map(functions[position], _PROBES)]
    for node in sorted(side.custom_constraints):
        yield [node]
        yield from _constraint_values(side.custom_constraints[node])


def _couplings(form: Form) -> dict[str, list[Any]]:
    """All that a form holds beyond its sides. The keys are part of the format."""
    parts = {}
    if rules := form.rules:
        parts["rules"] = [*_entries(rules.matrix), rules.low, rules.high]
    if controls := form.controls:
        parts["controls"] = [controls.node, controls.cost, controls.least, controls.most]
        parts["whole"] = [controls.whole]
        parts["effects"] = [*_entries(controls.chance), *_entries(controls.kept)]
    if attacks := form.attacks:
        parts["attacks"] = [attacks.count, attacks.attacker, attacks.target, attacks.loss]
    if horizon := form.horizon:
        income = () if horizon.income is None else horizon.income
        parts["horizon"] = [horizon.periods, horizon.retention, horizon.opening, income]
    return parts


def _entries(matrix: Any) -> tuple[Any, ...]:
    """A sparse matrix, in the same way however it is stored."""
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows.indptr, rows.indices, rows.data


def _constraint_values(custom: NodeConstraints) -> Iterator[Any]:
    import cvxpy as cp

    amounts = cp.Variable(max(len(custom.names), 1), nonneg=True)
    constraints = build_constraints(custom.build, custom.names, amounts)
    yield [isinstance(constraint, cp.constraints.Equality) for constraint in constraints]
    for size in _PROBES:
        amounts.save_value(size / np.sqrt(np.arange(2, amounts.size + 2)))
        with np.errstate(all="ignore"):
            values = [side.value for constraint in constraints for side in constraint.args]
        yield from values


def _rounded(numbers: Any) -> bytes:
    values = np.nan_to_num(np.ravel(np.asarray(numbers, dtype=float)), posinf=1e308, neginf=-1e308)
    mantissa, exponent = np.frexp(values)
    rounded = np.ldexp(np.round(mantissa * 2.0**_BITS), exponent - _BITS) + 0.0
    return bytes(rounded.astype("<f8").tobytes())
