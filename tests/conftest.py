import gc
import os
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401 (it loads the libraries whose threads are limited below)
from threadpoolctl import threadpool_limits

from xdarn.core.fallback import always_compile

# Otherwise, whether a small analysis uses the compiled kernels would depend on the tests before it.
always_compile()
# The test workers fill the cores. BLAS threads of their own would only spin.
threadpool_limits(1)


def pytest_collection_finish(session):
    """Spare the garbage collector from searching the modules and the collected tests, time and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public sample files, which is not part of the repository."""
    folder = Path(os.environ.get("XDARN_SAMPLE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public sample files are absent; point XDARN_SAMPLE_DATA at them")
    return folder
