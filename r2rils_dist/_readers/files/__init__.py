"""Where files lie, how they are opened, and the binary formats. Text formats are in ``text``."""
