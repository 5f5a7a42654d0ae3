from pathlib import Path

import jax
import matplotlib
import pytest
import threadpoolctl
from analytic import BAND, RECEIVERS, uniform_model

import jaxmse

matplotlib.use("Agg")
# Tests run side by side, and spinning BLAS threads would starve one another.
threadpoolctl.threadpool_limits(1)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def survey():
    return jaxmse.prepare(uniform_model(), RECEIVERS, band=BAND)


@pytest.fixture(scope="session")
def reference():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("the reference recordings are not beside this checkout")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The manual's examples compile all of Algorithm 1, twice."""
    for item in items:
        if item.name == "extending.md":
            item.add_marker(pytest.mark.slow)
