"""Time-uniform boundaries of Howard, Ramdas, McAuliffe and Sekhon (2021), as pure functions.

A boundary u(v) is one that a martingale with variance process v ever crosses with probability
at most alpha. It is tightest where v is near `v_opt`.
"""

import functools
import math
from collections.abc import Callable

from scipy import special


def root(function: Callable[[float], float], upper: float) -> float:
    """Where a function that changes sign between 0 and `upper` is zero."""
    from scipy.optimize import brentq  # here, since it would double the package's import time

    return float(brentq(function, 0.0, upper, xtol=1e-300, rtol=1e-13, maxiter=500))


def normal_mixture_bound(v: float, alpha: float, *, v_opt: float) -> float:
    """The two-sided normal-mixture boundary."""
    rho = _best_rho(v_opt, alpha)
    return math.sqrt((v + rho) * (math.log1p(v / rho) - 2.0 * math.log(alpha)))


@functools.lru_cache(maxsize=16)  # each contrast in a report asks for the baseline's
def gamma_exponential_bound(v: float, alpha: float, *, v_opt: float, c: float) -> float:
    """The one-sided gamma-exponential mixture boundary, for increments of scale at most c."""

    def excess(s: float) -> float:
        return gamma_exponential_excess(s, v / c / c, alpha, v_opt=v_opt / c / c)

    upper = 4.0 * math.sqrt((v + v_opt) / c / c) + 4.0
    while excess(upper) < 0:
        upper *= 2.0
    return c * root(excess, upper)


def gamma_exponential_excess(s: float, v: float, alpha: float, *, v_opt: float) -> float:
    """Positive exactly when s ≥ 0 is past the gamma-exponential boundary with c = 1."""
    rho, threshold = _mixture(v_opt, alpha)
    return _log_integral(v + rho, s) - threshold


@functools.lru_cache(maxsize=16)
def _mixture(v_opt: float, alpha: float) -> tuple[float, float]:
    rho = _best_rho(v_opt, 2.0 * alpha)
    return rho, _log_integral(rho, 0.0) - math.log(alpha)


def _best_rho(v_opt: float, alpha: float) -> float:
    log_term = -2.0 * math.log(alpha)
    return v_opt / (log_term + math.log1p(log_term))


def _log_integral(a: float, s: float) -> float:
    """log(Γ(a) P(a, a + s) e^(a + s) / (a + s)^a), grouped so that a large `a` does not cancel."""
    if a < 1e3:
        stirling = math.lgamma(a) - a * math.log(a) + a
    else:
        stirling = 0.5 * math.log(2.0 * math.pi / a) + 1.0 / (12.0 * a) - 1.0 / (360.0 * a**3)
    return stirling + (s - a * math.log1p(s / a)) + math.log(special.gammainc(a, a + s))
