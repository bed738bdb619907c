import numpy as np
import pytest

from xdarn.core.svd import thin_svd


@pytest.mark.parametrize("shape", [(7, 4), (3, 4, 9)])
def test_a_decomposition_that_fails_to_converge_is_done_another_way(monkeypatch, shape):
    matrices = np.random.default_rng(0).normal(size=shape)
    expected = np.linalg.svd(matrices, compute_uv=False)

    def fails(*arguments, **keywords):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fails)
    U, s, Vt = thin_svd(matrices)
    np.testing.assert_allclose(s, expected)
    np.testing.assert_allclose(U * s[..., None, :] @ Vt, matrices, atol=1e-12)

    with pytest.raises(np.linalg.LinAlgError):  # which the pipeline reports as an overflow
        thin_svd(matrices * np.nan)
