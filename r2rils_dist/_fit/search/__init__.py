"""Choose what the user left open, on held-out entries.

These files only decide what to try next. Each search is a pure function of the scores that it is given, so a
resumed job replays it from the scores in its checkpoint.
"""
