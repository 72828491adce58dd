"""Side features: a user's table of what the rows or the columns are, as numbers for a regression.

table       what the user gave, as named columns
matching    which column holds the ids, and which lines describe no id
cells       a column's cells as numbers, dates, flags or labels
columns     the two encodings of a column
kinds       which of them a column takes, if any
encoding    all columns together, as a model saves them
features    the encoded table, handed out block by block
inference   from a table to its encoding and its features
"""

from .encoding import Encoding
from .features import Features, encode_more
from .inference import read_features
from .table import MOST_FEATURES

__all__ = ["MOST_FEATURES", "Encoding", "Features", "encode_more", "read_features"]
