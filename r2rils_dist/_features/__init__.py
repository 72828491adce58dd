"""Side features: a user's table of what the rows or the columns are, as numbers for a regression.

table       what the user gave, as ids and named columns (matching: which column holds the ids)
cells       what a column's cells mean: numbers, dates or labels
numbers, labels     the two ways of encoding a column
choice      which way each column takes, if any
encoding    all columns together, as a model saves them
features    the encoded table, handed out block by block
"""

from .choice import MOST_FEATURES, read_features
from .encoding import Encoding
from .features import Features

__all__ = ["MOST_FEATURES", "Encoding", "Features", "read_features"]
