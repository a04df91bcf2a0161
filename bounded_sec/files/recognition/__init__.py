"""``new --from``: a register as it is kept, described by a TOML file that ``load`` can read.

``sheets`` finds a register's tables, ``fields`` says what each column's heading and cells show, and
``kinds`` what its neighbours add. ``risks`` and ``measures`` choose the columns that are ours.
``assumptions`` values what is no number, from ``legends`` or from ``ratings``, and ``doubts`` names
what may have been missed. ``describe`` makes a ``draft`` of the file and tries it. Nothing here
reads a number for a plan: that is left to ``load``.
"""
