"""Random assimilation problems, and the paper's update written out with plain inverses."""

from dataclasses import dataclass

import numpy as np

GAINS = [(1.0, 1.0), (1.0, 0.3), (1.0, 0.8), (1.0, 1.2), (2.0, 0.7), (0.7, 0.7)]  # (alpha, delta)


def random_covariance(rng, size, spread=3.0):
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    return basis * rng.uniform(1.0, spread, size) @ basis.T


@dataclass
class Problem:
    P: np.ndarray
    B: np.ndarray
    H: np.ndarray
    R: np.ndarray
    residual: np.ndarray

    @classmethod
    def random(cls, seed, singular=False):
        rng = np.random.default_rng(seed)
        m, n = rng.integers(2, 14), rng.integers(2, 10)
        p = m + rng.integers(1, 4) if singular else rng.integers(1, m + 1)
        H = np.linalg.qr(rng.standard_normal((max(m, p),) * 2))[0][:p, :m] * rng.uniform(0.8, 1.2, (p, 1))
        size = 10 ** rng.uniform(-2, 2)
        P = size * np.cov(rng.standard_normal((m, n)))
        return cls(
            P, size * random_covariance(rng, m), H, random_covariance(rng, p), 5 * rng.standard_normal(p)
        )

    @property
    def C(self):
        return 0.5 * self.P + 0.5 * self.B

    @property
    def p(self):
        return len(self.H)

    @property
    def whitener(self):
        return np.linalg.inv(np.linalg.cholesky(self.R))

    def whitened(self, covariance):
        return self.whitener @ self.H @ covariance @ self.H.T @ self.whitener.T

    def eigenvalues(self, covariance):
        return np.linalg.eigvalsh(self.whitened(covariance))

    def norm(self, residual):
        return np.sqrt(residual @ np.linalg.inv(self.R) @ residual)

    def gain(self, gamma, alpha=1.0, delta=1.0):
        return alpha * self.C @ self.H.T @ np.linalg.inv(delta * self.H @ self.C @ self.H.T + gamma * self.R)

    def analysis_norm(self, gamma, alpha=1.0, delta=1.0):
        return self.norm(self.residual - self.H @ self.gain(gamma, alpha, delta) @ self.residual)
