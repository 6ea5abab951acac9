"""Time-uniform boundaries of Howard, Ramdas, McAuliffe and Sekhon (2021), as pure functions.

A boundary u(v) is one that a martingale with variance process v ever crosses with probability
at most alpha. It is tightest where v is near `v_opt`.
"""

import functools
import math

from scipy import special

# Newton's method doubles the digits at each step, so after one this small nothing is left.
_LAST_STEP = 1e-7


def normal_mixture_bound(v: float, alpha: float, *, v_opt: float) -> float:
    """The two-sided normal-mixture boundary."""
    rho = _best_rho(v_opt, alpha)
    return math.sqrt((v + rho) * (math.log1p(v / rho) - 2.0 * math.log(alpha)))


@functools.lru_cache(maxsize=16)  # each contrast in a report asks for the baseline's
def gamma_exponential_bound(v: float, alpha: float, *, v_opt: float, c: float) -> float:
    """The one-sided gamma-exponential mixture boundary, for increments of scale at most c."""
    rho, threshold = _mixture(v_opt / c / c, alpha)
    a = v / c / c + rho
    # The integral's logarithm is convex, so any start will do. Bernstein's bound is a close one.
    room = max(threshold - _stirling(a), 0.01)
    s, step = math.sqrt(2.0 * a * room) + 2.0 * room / 3.0, math.inf
    while abs(step) > _LAST_STEP * s:
        value = _log_integral(a, s)
        step = (value - threshold) * (a + s) / (s + math.exp(-value))
        s -= step
    return c * s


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
    return _stirling(a) + (s - a * math.log1p(s / a)) + math.log(special.gammainc(a, a + s))


def _stirling(a: float) -> float:
    if a < 1e3:
        return math.lgamma(a) - a * math.log(a) + a
    return 0.5 * math.log(2.0 * math.pi / a) + 1.0 / (12.0 * a) - 1.0 / (360.0 * a**3)
