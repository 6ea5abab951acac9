"""Time-uniform boundaries of Howard, Ramdas, McAuliffe and Sekhon (2021), as pure functions.

A boundary u(v) is one that a martingale with variance process v ever crosses with probability
at most alpha. It is tightest where v is near `v_opt`. Each takes numbers or arrays of any shape.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy import special

# Newton's method doubles the digits at each step, so after one this small nothing is left.
_LAST_STEP = 1e-7
_STIRLING_FROM = 1e3  # where the series is more exact than the difference that it stands for


def normal_mixture_bound(v: Any, alpha: float, *, v_opt: float) -> Any:
    """The two-sided normal-mixture boundary."""
    rho = _best_rho(v_opt, alpha)
    return np.sqrt((v + rho) * (special.log1p(v / rho) - 2.0 * math.log(alpha)))


def gamma_exponential_bound(v: Any, alpha: float, *, v_opt: float, c: float) -> Any:
    """The one-sided gamma-exponential mixture boundary, for increments of scale at most c."""
    rho, threshold = _mixture(v_opt / c / c, alpha)
    a = v / c / c + rho
    stirling = _stirling(a)
    # The integral's logarithm is convex, so any start will do. Bernstein's bound is a close one.
    room = np.maximum(threshold - stirling, 0.01)
    s = np.sqrt(2.0 * a * room) + 2.0 * room / 3.0
    # A value that has settled is left alone, so that it does not depend on its neighbours.
    unsettled = np.True_
    while unsettled.any():
        value = stirling + _log_integral_beyond_stirling(a, s)
        step = unsettled * (value - threshold) * (a + s) / (s + np.exp(-value))
        s = s - step
        unsettled = np.abs(step) > _LAST_STEP * s
    return c * s


def gamma_exponential_excess(s: Any, v: Any, alpha: float, *, v_opt: float) -> Any:
    """Positive exactly when s ≥ 0 is past the gamma-exponential boundary with c = 1."""
    rho, threshold = _mixture(v_opt, alpha)
    return _log_integral(v + rho, s) - threshold


@functools.lru_cache(maxsize=64)
def _mixture(v_opt: float, alpha: float) -> tuple[float, float]:
    rho = _best_rho(v_opt, 2.0 * alpha)
    return rho, float(_log_integral(rho, 0.0)) - math.log(alpha)


def _best_rho(v_opt: float, alpha: float) -> float:
    log_term = -2.0 * math.log(alpha)
    return v_opt / (log_term + math.log1p(log_term))


def _log_integral(a: Any, s: Any) -> Any:
    """log(Γ(a) P(a, a + s) e^(a + s) / (a + s)^a), grouped so that a large `a` does not cancel."""
    return _stirling(a) + _log_integral_beyond_stirling(a, s)


def _log_integral_beyond_stirling(a: Any, s: Any) -> Any:
    return (s - a * np.log1p(s / a)) + np.log(special.gammainc(a, a + s))


def _stirling(a: Any) -> Any:
    """log Γ(a) - a log a + a."""
    exact = special.gammaln(a) - a * np.log(a) + a
    inverse = 1.0 / np.maximum(a, _STIRLING_FROM)
    series = 0.5 * np.log(2.0 * math.pi * inverse) + inverse / 12.0 - inverse**3 / 360.0
    return np.where(a < _STIRLING_FROM, exact, series)
