"""Writing and reading that a kill cannot harm. Stores, models, checkpoints and tables share it."""
