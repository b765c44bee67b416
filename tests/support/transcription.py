"""The paper's formulas, written out plainly with n x n matrices. It shares no code with causaldose.

Throughout, `Q[i, j]` is Q_n(W_i, A_j), `g[i, j]` is g_n(A_j | W_i), and `eta[i, d]` is the d-th
basis function at A_i. `Gamma` is the diagonal matrix of inverse eigenvalues.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit


def every_pair(function, a, w):
    """`function(dose, covariates)` for the covariates of row i and the dose of row j."""
    return np.column_stack([function(np.full(len(a), dose), w) for dose in a])


def sobolev_basis(u, n_basis=20, polynomial=0):
    """Section 4.1's eigenfunctions on [0, 1] and Gamma, after `polynomial` powers of u."""
    columns, penalties = [u - 0.5, (u - 0.5) ** 2 / 2][:polynomial], [0.0, 1.0][:polynomial]
    for index in range(n_basis):
        d, wave = index // 2 + 1, (np.cos, np.sin)[index % 2]
        columns.append(np.sqrt(2) * wave(2 * np.pi * d * u))
        penalties.append((2 * np.pi * d) ** 4)
    return np.column_stack(columns), np.diag(penalties)


def centered(values):
    return values - values.mean(axis=0)


def covariance(eta):
    """V."""
    return centered(eta).T @ centered(eta) / len(eta)


def clever_covariate(g, eta):
    """Z_n(W_i, A_i; eta_d)."""
    return (g.mean(axis=0) / np.diag(g))[:, None] * centered(eta)


def pseudo_outcome(y, Q, g):
    """f_n(O_i) under the flat null."""
    return Q.mean(axis=0) + g.mean(axis=0) / np.diag(g) * (y - np.diag(Q))


def plug_in(Q, eta, null=0.0):
    """The naive estimate of psi(eta_d). `null` is theta* at the observed doses."""
    return centered(Q.mean(axis=0) - null) @ eta / len(eta)


def one_step(y, Q, g, eta, null=0.0):
    """U(theta*)."""
    return plug_in(Q, eta, null) + (y - np.diag(Q)) @ clever_covariate(g, eta) / len(y)


def influence(y, Q, g, eta, null=0.0):
    """Section 3.2's estimated influence function, whose last line is the centering constant."""
    first = centered(Q.mean(axis=0) - null)[:, None] * centered(eta)
    second = (y - np.diag(Q))[:, None] * clever_covariate(g, eta)
    third = Q @ centered(eta) / len(y)
    return centered(first + second + third)


def maximizer(U, V, Gamma, kappa):
    """c_n of section 4.2, from the Karush-Kuhn-Tucker conditions. V must be invertible."""

    def direction(log_lambda_2):
        return np.linalg.solve(V + np.exp(log_lambda_2) * Gamma, U)

    def excess(log_lambda_2):
        c = direction(log_lambda_2)
        return c @ Gamma @ c / (c @ V @ c) - kappa

    low, high = -40.0, 15.0
    if excess(high) > 0:  # no function of unit variance is so smooth: only roughness binds
        c = np.linalg.solve(Gamma, U)
        return c * np.sqrt(kappa / (c @ Gamma @ c))
    c = direction(low if excess(low) <= 0 else brentq(excess, low, high, xtol=1e-10))
    return c / np.sqrt(c @ V @ c)


def supremum(U, V, Gamma, kappa):
    """Psi_n(H_kappa)."""
    return float(U @ maximizer(U, V, Gamma, kappa))


def plain_test(y, a, w, outcome, density, *, kappa, n_draws, rng, n_basis=20, polynomial=1):
    """Sections 4.2 and 4.3 for the flat null, with one solve a draw: (statistic, p-value)."""
    Q, g = every_pair(outcome, a, w), every_pair(density, a, w)
    eta, Gamma = sobolev_basis((a - a.min()) / np.ptp(a), n_basis, polynomial)
    V, phi = covariance(eta), influence(y, Q, g, eta)
    statistic = supremum(one_step(y, Q, g, eta), V, Gamma, kappa)
    draws = [
        supremum(centered(rng.standard_normal(len(y))) @ phi / len(y), V, Gamma, kappa)
        for _ in range(n_draws)
    ]
    return statistic, float(np.mean(np.array(draws) > statistic))


def targeted(y, Q, g, eta, steepest, share, *, logistic=False):
    """Walk the universal least favorable submodel, updating all of Q at every step.

    `steepest(score)` gives the coefficients of the h with the largest score, and epsilon is
    `share` of the Newton step along it. Returns the last Q and the number of steps.
    """
    n, ratio = len(y), g.mean(axis=0) / g
    Z = clever_covariate(g, eta)
    first = steepest((y - np.diag(Q)) @ Z / n)
    threshold = np.std((y - np.diag(Q)) * (Z @ first)) / np.sqrt(n * np.log(n))
    steps = 0
    while True:
        q = np.diag(Q)
        score = (y - q) @ Z / n
        c = steepest(score)
        if score @ c <= threshold:
            return Q, steps
        epsilon = share * (score @ c) / np.mean((q * (1 - q) if logistic else 1) * (Z @ c) ** 2)
        move = epsilon * ratio * (centered(eta) @ c)
        Q, steps = expit(logit(Q) + move) if logistic else Q + move, steps + 1


def cross_validated_kappa(f, eta, Gamma, lambdas, fold):
    """Section 4.1's kappa_n, with lambda by the one-standard-error rule over the given folds."""
    X = np.column_stack([np.ones(len(f)), eta])
    penalty = np.diag([0, *np.diag(Gamma)])

    def regress(rows, lam):
        return np.linalg.solve(
            X[rows].T @ X[rows] / rows.sum() + lam * penalty, X[rows].T @ f[rows] / rows.sum()
        )

    errors = np.array(
        [
            [np.mean((f - X @ regress(fold != k, lam))[fold == k] ** 2) for lam in lambdas]
            for k in np.unique(fold)
        ]
    )
    error = errors.mean(axis=0)
    standard_error = errors[:, error.argmin()].std(ddof=1) / np.sqrt(len(errors))
    c = regress(np.full(len(f), True), lambdas[error <= error.min() + standard_error].max())[1:]
    return float(c @ Gamma @ c / np.var(eta @ c))
