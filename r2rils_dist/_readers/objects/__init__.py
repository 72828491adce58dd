"""Data that is a Python object already: arrays, sparse matrices, frames and Dask collections."""
