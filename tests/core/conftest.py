import threading

import pytest

from xdarn.core import fallback


@pytest.fixture
def kernels_failed(monkeypatch):
    """A fresh copy of the lock that marks the kernels as failed, so that other tests are not affected."""
    lock = threading.Lock()
    monkeypatch.setattr(fallback, "_kernels_failed", lock)
    return lock


@pytest.fixture(params=["kernels", "plain"])
def either_path(request, kernels_failed):
    """Run a test with the compiled kernels, and again with the plain NumPy functions."""
    if request.param == "plain":
        kernels_failed.acquire()


@pytest.fixture(autouse=True)
def _always_compile():
    fallback.always_compile()
