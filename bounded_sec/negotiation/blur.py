"""Round a figure so that it tells its size, and not the private number it came from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

# The grid is exp(OFFSET + k * STEP), on which no round number lies, not even 1.
_STEP, _OFFSET = 0.25, 0.1


@np.errstate(all="ignore")
def _blur(values: Any, to_whole: Callable[[Any], Any]) -> Any:
    steps = to_whole((np.log(abs(values)) - _OFFSET) / _STEP)
    return np.sign(values) * np.exp(_OFFSET + steps * _STEP)


def roughly(values: Any) -> Any:
    """Within 14%. Here and below, 0, infinity and NaN stay as they are."""
    return _blur(values, np.round)


def at_least(values: Any) -> Any:
    """Further from 0, by up to 29%."""
    return _blur(values, np.ceil)


def at_most(values: Any) -> Any:
    """Nearer to 0, by up to 23%."""
    return _blur(values, np.floor)
