"""What keeps a party's numbers from the coordinator: quantisation, masks and redaction.

Masks give sums and comparisons of which the coordinator learns only the outcome. Each pair of
parties agrees on a secret by X25519. For a sum, one of the two adds a mask drawn from it and the
other subtracts it. Sums are of whole numbers, so the masks cancel exactly.
"""

from __future__ import annotations

import hashlib
import hmac
import math
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from bounded_sec.errors import Fault, InfeasibleError, ModelError, SolverError
from bounded_sec.model.network import not_for_parties
from bounded_sec.wording import printable_lines

# Every finite float is a whole multiple of 2**-1074, and below 2**1024.
_SCALE, _BYTES = 2**1074, 272
_MODULUS = 256**_BYTES
_NOT_FINITE = _SCALE * 2**1060
# The grid is exp(OFFSET + k * STEP), on which no round number lies, not even 1.
_STEP, _OFFSET = 0.25, 0.1
_WHERE = "the party's worker has printed the details"
# The tables that a negotiation does not take, and what each states.
ADDITIONS = {
    "rules": "rules",
    "controls": "controls",
    "effects": "controls",
    "attackers": "attackers",
    "horizon": "periods",
    "schedule": "periods",
}


@np.errstate(all="ignore")
def _quantise(values: Any, to_whole: Callable[[Any], Any]) -> Any:
    """A figure that tells its size, and not the private number it came from."""
    steps = to_whole((np.log(abs(values)) - _OFFSET) / _STEP)
    return np.sign(values) * np.exp(_OFFSET + steps * _STEP)


def roughly(values: Any) -> Any:
    """Within 14%. Here and below, 0, infinity and NaN stay as they are."""
    return _quantise(values, np.round)


def at_least(values: Any) -> Any:
    """Further from 0, by up to 29%."""
    return _quantise(values, np.ceil)


def at_most(values: Any) -> Any:
    """Nearer to 0, by up to 23%."""
    return _quantise(values, np.floor)


class Keyring:
    """One party's keys, for one exchange: a mask that is used twice can be subtracted."""

    def __init__(self) -> None:
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        self._private = X25519PrivateKey.generate()
        self.public = self._private.public_key().public_bytes_raw()

    def masked(self, values: Sequence[float], keys: Iterable[bytes]) -> list[int]:
        """This party's terms of a sum. ``keys`` are the public keys of all the parties."""
        terms = [int(Fraction(v) * _SCALE) if math.isfinite(v) else _NOT_FINITE for v in values]
        for key in set(keys) - {self.public}:
            stream = hashlib.shake_256(self._secret(key)).digest(_BYTES * len(terms))
            for i in range(len(terms)):
                mask = int.from_bytes(stream[i * _BYTES : (i + 1) * _BYTES])
                terms[i] += mask if self.public < key else -mask
        return [term % _MODULUS for term in terms]

    def tags(self, texts: Iterable[str], key: bytes) -> list[bytes]:
        """Digests that equal those of the party with ``key`` just where the texts are equal."""
        secret = self._secret(key)
        return [hmac.digest(secret, ascii(text).encode(), "sha256") for text in texts]

    def _secret(self, key: bytes) -> bytes:
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey

        return self._private.exchange(X25519PublicKey.from_public_bytes(key))


def unmasked(terms: Iterable[Sequence[int]]) -> list[float]:
    """The sums of all the parties' masked terms; NaN where a term was not finite."""
    half = _MODULUS // 2
    sums = [(sum(column) + half) % _MODULUS - half for column in zip(*terms, strict=True)]
    return [total / _SCALE if abs(total) < _SCALE * 2**1023 else math.nan for total in sums]


@contextmanager
def redacted(party: str, path: Path) -> Iterator[None]:
    """Errors quote values. Print a ``ModelError`` here, and pass on only its faults' places."""
    try:
        yield
    except ModelError as error:
        _print(party, str(error))
        raise type(error)(*(_without_values(f, error, path) for f in error.faults)) from None


def _without_values(fault: Fault, error: ModelError, path: Path) -> Fault:
    if fault.problem in map(not_for_parties, ADDITIONS.values()):
        return Fault(fault.problem, fault.place or str(path))
    if isinstance(error, InfeasibleError):
        problem = "no plan can meet its own bounds and constraints"
    else:
        problem = f"{fault.column} is not valid" if fault.column else "there is a fault"
    return Fault(f"{problem}; {_WHERE}", fault.place or str(path))


@contextmanager
def attributed(party: str) -> Iterator[None]:
    """Name the party in a ``ModelError``. Any other error may hold anything, and stays here."""
    label = f"party {party!r}"
    try:
        yield
    except ModelError as error:
        faults = (Fault(f.problem, f"{label}, {f.place}".rstrip(", ")) for f in error.faults)
        raise type(error)(*faults) from None
    except KeyboardInterrupt:
        raise KeyboardInterrupt from None
    except BaseException as error:
        _print(party, traceback.format_exc())
        raise SolverError(f"{label} raised {type(error).__name__}; {_WHERE}") from None


def _print(party: str, text: str) -> None:
    # Not logged: Dask can forward a worker's log to the client.
    print(printable_lines(f"Party {party!r}: {text}"), file=sys.stderr, flush=True)
