"""Give the user's own array back with its gaps filled.

A model knows what is global, and the cells around a gap know what is local. So the fill is the low-rank one
plus corrections along the ordered axes, whose weights and error bars are learned on held-out gaps.

    containers, grid       the input as a bare array with its rows first, and back
    tiles, matrix          that array a box at a time, and as entries for ``complete``
    holdout, fitting       known cells in gaps like the real ones, and the fits with and without them
    low_rank, scales       a model's factors in the array's order, and the sizes of its residuals
    terms                  the corrections, from ``interpolation`` and ``seasons``
    blend, error_bars      the two regressions
    filler                 runs them on the held-out gaps, and fills a tile by them
    api                    ``fill`` and ``Model.fill``
    files                  what the command reads and writes
"""

from .api import fill, fill_by_model

__all__ = ["fill", "fill_by_model"]
