"""Networks and plans as files.

Reading goes in steps, a module each: bytes to text, text or a workbook to a ``grid`` of cells, a
grid to a ``saved`` table that knows where its cells are, its ``cells`` to DataFrames, those of
``registers`` to the model's ``tables``, and these to a network in ``networks``.
"""

from bounded_sec.files.networks import load
from bounded_sec.files.plans import load_plan
from bounded_sec.files.saving import save

__all__ = ["load", "load_plan", "save"]
