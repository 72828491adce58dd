"""A model as a saved folder and as a pickle."""
