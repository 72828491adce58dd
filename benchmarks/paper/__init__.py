"""The experiments of the R2RILS paper and those beyond it; see ``docs/accuracy.md``."""
