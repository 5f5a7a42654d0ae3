from pathlib import Path

import jax
import matplotlib
import pytest
import threadpoolctl
from analytic import BAND, RECEIVERS, uniform_model

import jaxmse
from jaxmse._files.waveforms.dascore import load_dascore
from jaxmse._solvers import compiling

matplotlib.use("Agg")
# Before any test module imports it, which two workers would do at once.
load_dascore()
# Tests run side by side, and spinning BLAS threads would starve one another.
threadpoolctl.threadpool_limits(1)
# Tests come back to the same few arrays, and would compile their programs again and again.
compiling.KEPT_ARRAYS = 1000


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
