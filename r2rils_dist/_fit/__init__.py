"""A whole job: its options, the search, restarts, checkpoints and the report."""
