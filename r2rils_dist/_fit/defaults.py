"""The default feedback, for ``r2rils info``."""

from .._options import DEFAULTS

FEEDBACK = DEFAULTS.feedback
