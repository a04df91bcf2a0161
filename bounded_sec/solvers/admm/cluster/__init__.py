"""ADMM's nodes on Dask workers."""
