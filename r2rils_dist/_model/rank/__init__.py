"""Ranked lists: recommendations, similar ids, and how good the lists are."""
