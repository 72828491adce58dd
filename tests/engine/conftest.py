from tests.faults.conftest import processes  # noqa: F401
