"""Passes over the blocks as ``dask.array``: placement, the memory plan and the fixed-order sum."""
