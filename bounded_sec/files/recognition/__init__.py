"""``new --from``: a register as it is kept, described by a TOML file that ``load`` can read.

``sheets`` finds a register's tables, and ``fields`` says what each column's heading and cells show.
``risks`` and ``measures`` choose the columns that are ours, ``ratings`` gives starting values, and
``describe`` makes a ``draft`` of the file and tries it. Nothing here reads a number for a plan:
that is left to ``load``.
"""
