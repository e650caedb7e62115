"""Replay many bags, in local processes or on a Dask cluster, and list their results."""
