"""What the four scripts share: their options, their tables, and a solver for many small fits."""

import argparse
from pathlib import Path

import numpy as np
from numba import njit


def options(description, repeats, argv=None, parts=()):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    parser.add_argument("--repeats", type=int, help=f"data sets for each setting ({repeats})")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for figures")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    chosen = parser.parse_args(argv)
    if chosen.repeats is not None and chosen.repeats < 1:
        parser.error("--repeats must be at least 1")
    chosen.output.mkdir(parents=True, exist_ok=True)
    return chosen


def show(title, table):
    print(f"{title}\n{table.to_string(float_format='{:.4g}'.format)}\n", flush=True)


def with_errors(grouped, digits=4):
    """Each group's mean, then its standard error in brackets."""
    text = f"{{:.{digits}f}}".format
    return grouped.mean().map(text) + " (" + grouped.sem().map(text) + ")"


def check_loss(residuals, tau):
    return residuals * (tau - (residuals < 0))


def ridge_of(fit):
    """The diagonal of the penalty at λ = 1, for a fit with one λ."""
    return fit.penalty_matrix().diagonal() / fit.smoothing.iloc[0]


def solve(X, y, tau, ridges=None):
    """Minimise mean(check(y - Xb)) + b' diag(ridge) b / 2. Returns a row b per row of `ridges`.

    This is the problem of `qam.fit(..., exact=True)` at a fixed λ. The simulations need millions of
    such fits and none of their formulas, pilots or covariances.
    """
    ridges = np.zeros((1, X.shape[1])) if ridges is None else ridges
    Xt, y = np.array(X.T, order="C"), np.array(y)
    found = np.zeros(ridges.shape)
    for b, ridge in zip(found, ridges, strict=True):
        converged = _interior_point(Xt, y, tau, len(y) * ridge, b, np.empty((11, len(y))))
        if not (converged and np.isfinite(b).all()):
            raise ArithmeticError("The interior-point method did not converge.")
    return found


@njit(cache=True, fastmath=True, error_model="numpy")
def _interior_point(Xt, y, tau, ridge, b, work):
    """Mehrotra's method, from b = 0. A residual is u - v, with multiplier τ - s = t + τ - 1."""
    p, n = Xt.shape
    u, v, s, t, w, z = work[0], work[1], work[2], work[3], work[4], work[5]
    da, du, dv, cu, cv = work[6], work[7], work[8], work[9], work[10]
    L, db = np.empty((p, p)), np.empty(p)
    scale = 0.0
    for i in range(n):
        scale += abs(y[i]) / n
    for i in range(n):
        u[i], v[i], s[i], t[i] = max(y[i], 0.0) + scale, max(-y[i], 0.0) + scale, tau, 1 - tau
    for _ in range(200):
        gap = 0.0
        for i in range(n):
            gap += u[i] * s[i] + v[i] * t[i]
        for i in range(n):
            w[i] = s[i] * t[i] / (u[i] * t[i] + v[i] * s[i])
        for i in range(n):
            cu[i], cv[i] = -u[i], -v[i]
        if gap < 1e-8 * n * scale:
            return True
        for j in range(p):  # the Cholesky factor of X'WX + diag(ridge)
            for i in range(n):
                z[i] = w[i] * Xt[j, i]
            for k in range(j + 1):
                total = ridge[j] if k == j else 0.0
                for i in range(n):
                    total += z[i] * Xt[k, i]
                for m in range(k):
                    total -= L[j, m] * L[k, m]
                L[j, k] = np.sqrt(total) if k == j else total / L[k, k]
        step = 1.0
        for stage in range(2):  # predictor, then corrector
            for i in range(n):
                da[i] = cv[i] - cu[i]
                z[i] = tau - s[i] + w[i] * da[i]
            for j in range(p):
                total = -ridge[j] * b[j]
                for i in range(n):
                    total += Xt[j, i] * z[i]
                for m in range(j):
                    total -= L[j, m] * db[m]
                db[j] = total / L[j, j]
            for j in range(p - 1, -1, -1):
                total = db[j]
                for m in range(j + 1, p):
                    total -= L[m, j] * db[m]
                db[j] = move = total / L[j, j]
                for i in range(n):
                    da[i] -= Xt[j, i] * move
            for i in range(n):
                da[i] *= w[i]
            for i in range(n):
                du[i] = cu[i] + u[i] * da[i] / s[i]
            for i in range(n):
                dv[i] = cv[i] - v[i] * da[i] / t[i]
            for i in range(n):
                z[i] = max(-du[i] / u[i], -dv[i] / v[i])
            for i in range(n):
                z[i] = max(z[i], da[i] / s[i], -da[i] / t[i])
            worst = 0.99
            for i in range(n):
                worst = z[i] if z[i] > worst else worst
            step = 0.99 / worst
            if stage == 0:
                target = max(1 - step, 0.05) ** 3 * gap / (2 * n)
                for i in range(n):
                    cu[i] += (target + step * du[i] * da[i]) / s[i]
                for i in range(n):
                    cv[i] += (target - step * dv[i] * da[i]) / t[i]
        for j in range(p):
            b[j] += step * db[j]
        for i in range(n):
            u[i] += step * du[i]
            v[i] += step * dv[i]
        for i in range(n):
            s[i] -= step * da[i]
            t[i] += step * da[i]
    return False
