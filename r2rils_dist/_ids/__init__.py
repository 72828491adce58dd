"""The user's ids: what makes two of them the same, and the map between ids and positions.

An id is an ``int64`` or a text. 7, "7", 7.0, "7.0" and "7e+00" are one id, whatever the source; "007",
"+7" and "NA" are texts. In an array that holds any text, an integer stands as its digits.

A time has many spellings. A store gets one of them (``times``), and a look-up finds an id by any.
"""

from .escapes import spreadsheet_safe, unescaped
from .meaning import BadId, as_arrow, canonical, holds_any, plain_arrow, plain_integers
from .positions import Ids
from .times import one_spelling
from .twins import warn_of_twins

__all__ = [
    "BadId",
    "Ids",
    "as_arrow",
    "canonical",
    "holds_any",
    "one_spelling",
    "plain_arrow",
    "plain_integers",
    "spreadsheet_safe",
    "unescaped",
    "warn_of_twins",
]
