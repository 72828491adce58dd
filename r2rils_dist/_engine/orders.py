"""The former home of ``BlockNumber``."""

from .work import BlockNumber

__all__ = ["BlockNumber"]
