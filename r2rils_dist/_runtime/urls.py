"""Paths and URLs as they may be shown: without credentials."""

from __future__ import annotations

import re

# Up to the last "@" of the authority. A password may hold a bare "/", as S3 secrets do.
_USER_INFO = re.compile(r"(?<=://)(?:[^\s/]+|[^\s/:]+:(?!\d+/|:|//)\S+)@")
_QUERY = re.compile(r"""(://[^\s?]*\?)[^\s'"]*=[^\s'"]*?(?=[.,:)]?(?:[\s'"]|$))""")


def redact(path_or_message: object) -> str:
    """Hide the user, the password and the query (a token or a signature) of every URL in the text."""
    return _QUERY.sub(r"\1***", _USER_INFO.sub("***@", str(path_or_message)))
