"""Independent solvers. They share no code with qam."""

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def conic(P, q, A, b, cones):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(P)), q, sparse.csc_matrix(A), b, cones, settings
    ).solve()
    assert "Solved" in str(found.status)
    return found.obj_val, np.array(found.x)


def _check_rows(X, y, tau):
    """t >= τ r and t >= (τ - 1) r, with r = y - Xb, on the variables (b, t)."""
    identity = np.eye(len(y))
    A = np.block([[-tau * X, -identity], [(1 - tau) * X, -identity]])
    return A, np.r_[-tau * y, (1 - tau) * y]


def penalised_quantile(X, y, tau, S, weights=None, rising=None):
    """The minimum of mean(check(y - Xb)) + b'Sb/2, with `rising @ b >= 0`, and the minimiser."""
    n, p = X.shape
    weights = np.ones(n) if weights is None else weights
    A, b = _check_rows(X, y, tau)
    if rising is not None:
        A = np.vstack([A, np.pad(-rising, ((0, 0), (0, n)))])
        b = np.r_[b, np.zeros(len(rising))]
    q = np.r_[np.zeros(p), weights / weights.sum()]
    value, x = conic(np.pad(S, (0, n)), q, A, b, [clarabel.NonnegativeConeT(len(b))])
    return value, x[:p]


def cosso(roots, y, tau, penalty):
    """The minimum of mean(check) + penalty · (Σ ‖f_j‖)², where f_j = roots[j] @ a_j, ‖f_j‖ = ‖a_j‖."""
    X = np.column_stack([np.ones(len(y)), *roots])
    (n, p), d = X.shape, len(roots)
    A, b = _check_rows(X, y, tau)
    rows, cones = [np.pad(A, ((0, 0), (0, d)))], [clarabel.NonnegativeConeT(2 * n)]
    identity, start = np.eye(p + n + d), 1
    for j, root in enumerate(roots):
        rows.append(-identity[[p + n + j, *range(start, start + root.shape[1])]])
        cones.append(clarabel.SecondOrderConeT(1 + root.shape[1]))
        start += root.shape[1]
    A = np.vstack(rows)
    P = np.pad(np.full((d, d), 2 * penalty), (p + n, 0))
    q = np.r_[np.zeros(p), np.full(n, 1 / n), np.zeros(d)]
    value, x = conic(P, q, A, np.r_[b, np.zeros(len(A) - 2 * n)], cones)
    return value, X @ x[:p], x[-d:]


def total_variation_lp(X, y, tau, D, lam, rising=None):
    """The minimum of Σ check(y - Xb) + (λ/2) Σ |Db|."""
    (n, p), m = X.shape, len(D)
    split = sparse.eye(n + m)
    cost = np.r_[np.zeros(p), [tau] * n, [lam / 2] * m, [1 - tau] * n, [lam / 2] * m]
    limits = {}
    if rising is not None:
        limits = {
            "A_ub": np.pad(-rising, ((0, 0), (0, 2 * (n + m)))),
            "b_ub": np.zeros(len(rising)),
        }
    found = linprog(
        cost,
        A_eq=sparse.hstack([sparse.csr_matrix(np.vstack([X, D])), split, -split]),
        b_eq=np.r_[y, np.zeros(m)],
        bounds=[(None, None)] * p + [(0, None)] * (2 * (n + m)),
        **limits,
    )
    assert found.success
    return found.fun


def sobolev_kernel(x, z):
    """Lin, Bondell, Zhang and Zou (2013), eq. 7, without its constant."""

    def k2(t):
        return ((t - 0.5) ** 2 - 1 / 12) / 2

    gap = np.abs(np.subtract.outer(x, z)) - 0.5
    k4 = (gap**4 - gap**2 / 2 + 7 / 240) / 24
    return np.outer(x - 0.5, z - 0.5) + np.outer(k2(x), k2(z)) - k4
