import os

import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

import paneldyn as pdyn

os.environ.setdefault("MPLBACKEND", "Agg")

QUICK = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
QUICK["phases"] = [Phase.explicit, Phase.generate]  # shrinking a failed fit takes minutes
settings.register_profile("default", max_examples=16, derandomize=True, **QUICK)
settings.register_profile("thorough", max_examples=200, **QUICK)
settings.load_profile("default")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests' matrices are small, and threads only slow them."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def firms():
    return pdyn.datasets.employment()
