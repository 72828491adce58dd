"""What a fit with a penalty minimises: a loss, a prior, and perhaps a term over all cells."""
