"""The z, A and G of a form whose nodes are coupled."""

from __future__ import annotations

from typing import Any


class Coupling:
    def __init__(self, form: Any) -> None:
        self.components = form.components
