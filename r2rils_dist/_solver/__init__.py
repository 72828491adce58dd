"""R2RILS on the gathered factors: the start, Step I, LSQR, Step II, stopping and the searches."""
