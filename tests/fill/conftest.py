import pytest

from r2rils_dist._fill import holdout
from tests.cli.conftest import r2rils  # noqa: F401


@pytest.fixture(scope="module")
def one_trial():
    """Saves fits, where a test compares two ways to the same result."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(holdout, "_MOST_TRIALS", 1)
        yield
