"""Sums and comparisons across parties, of which the coordinator learns only the outcome.

Each pair of parties agrees on a secret by X25519. For a sum, one of the two adds a mask drawn from
it and the other subtracts it. Sums are of whole numbers, so the masks cancel exactly.
"""

from __future__ import annotations

import hashlib
import hmac
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

# Every finite float is a whole multiple of 2**-1074, and below 2**1024.
_SCALE, _BYTES = 2**1074, 272
_MODULUS = 256**_BYTES
_NOT_FINITE = _SCALE * 2**1060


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
