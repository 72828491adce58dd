"""The former path of ``rank.ranking``."""

from .rank.ranking import Ranking

__all__ = ["Ranking"]
