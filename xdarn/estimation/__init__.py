"""The statistical model of the innovations, on plain arrays: its variances, biases and gross errors.

The innovations d = y - H x of one analysis are taken to be Gaussian, with heavy tails:

    d ~ N(X beta, S),    S = sum over k of theta_k K_k

Each K_k is a covariance of known shape (`components`), the variances theta_k maximise the likelihood
(`likelihood`), X beta is the instruments' bias (`bias`), and the tails give gross errors less weight
(`robust`).
"""
