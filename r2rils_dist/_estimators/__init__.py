"""scikit-learn estimators. They take Dask collections too, and fit on the current Dask client, if any."""

from .imputer import R2RILSImputer
from .regressor import R2RILS

__all__ = ["R2RILS", "R2RILSImputer"]
