"""The former path of ``fold_in.impute``."""

from .fold_in.impute import column_ranges, impute

__all__ = ["column_ranges", "impute"]
