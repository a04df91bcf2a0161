"""ADMM's nodes on Dask workers.

A ``host`` keeps one object on a worker, and a ``link`` carries requests to it. A ``crew`` is the
hosts of one run: it rebuilds those that are lost and gives up on those that hang. ``spread`` makes
a crew look like the two sides of the loop. ``local`` starts a cluster of ``worker`` processes.
"""
