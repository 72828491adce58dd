"""R2RILS without a ridge, as the paper has it."""
