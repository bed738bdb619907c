import os
from pathlib import Path

import pytest

from xdarn.core.fallback import always_compile

# Otherwise, whether a small analysis uses the compiled kernels would depend on the tests before it.
always_compile()


@pytest.fixture(scope="session")
def real_data():
    """The folder of public sample files, which is not part of the repository."""
    folder = Path(os.environ.get("XDARN_SAMPLE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public sample files are absent; point XDARN_SAMPLE_DATA at them")
    return folder
