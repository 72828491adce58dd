"""Passes on a Dask cluster: one task for each worker, which runs that worker's blocks on its own threads."""
