"""Networks and plans as files.

Reading goes in steps, a module each: bytes to text, text or a workbook to a ``grid`` of cells, a
grid to a ``saved`` table that knows where its cells are, those to DataFrames in ``tables``, and
the DataFrames to a network in ``networks``.
"""

from bounded_sec.files.networks import load, save
from bounded_sec.files.plans import load_plan

__all__ = ["load", "load_plan", "save"]
