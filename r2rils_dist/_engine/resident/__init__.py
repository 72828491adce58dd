"""Rows that stay on their workers, and are replayed from a snapshot if a worker is lost."""
