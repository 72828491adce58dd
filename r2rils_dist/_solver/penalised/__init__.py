"""R2RILS with a penalty, for noisy data."""
