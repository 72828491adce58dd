"""Text files. Bytes become chunks of whole lines (``lines``), and those become columns (``scan``)."""
