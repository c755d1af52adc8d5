"""Projection of each voxel's three EIGEN values onto the lq ball of its RADIUS."""

import math

import numpy as np

from .common import BLOCK, EIGEN, RADIUS, ROW, f32, kernel


@kernel
def project_max(work: np.ndarray) -> None:
    for i in range(BLOCK):
        radius = work[RADIUS + i]
        for k in range(3):
            work[EIGEN + k * ROW + i] = min(max(work[EIGEN + k * ROW + i], -radius), radius)


@kernel
def project_sum(work: np.ndarray) -> None:
    """The l1 ball: a soft threshold, the largest of those that keep one, two or three values."""
    for i in range(BLOCK):
        a, b, c = abs(work[EIGEN + i]), abs(work[EIGEN + ROW + i]), abs(work[EIGEN + 2 * ROW + i])
        radius = work[RADIUS + i]
        excess = a + b + c - radius
        one = max(max(a, b), c) - radius
        two = (excess - min(min(a, b), c)) * f32(0.5)
        cut = max(max(one, two), max(excess * f32(1 / 3), f32(0)))
        for k in range(3):
            value = work[EIGEN + k * ROW + i]
            work[EIGEN + k * ROW + i] = value - min(max(value, -cut), cut)


@kernel
def length(a: float, b: float, c: float, order: float) -> float:
    """The norm of three non-negative numbers, safe from overflow at any order."""
    top = max(a, b, c, 1e-300)
    return top * ((a / top) ** order + (b / top) ** order + (c / top) ** order) ** (1 / order)


@kernel
def _coordinate(a: float, log_mu: float, q: float) -> tuple[float, float, float]:
    """Solve u + mu u^(q-1) = a. Returns u, u^q, and the derivative of -u^q / q by log(mu).

    The equation is convex in log(u), so Newton's method converges from any start.
    """
    if a < 1e-12:
        return 0.0, 0.0, 0.0
    log_a = math.log(a)
    log_u = min(log_a, (log_a - log_mu) / (q - 1))
    u = w = 0.0
    for _ in range(40):
        u, w = math.exp(log_u), math.exp(log_mu + (q - 1) * log_u)
        step = (math.log(u + w) - log_a) * (u + w) / (u + (q - 1) * w)
        if abs(step) * q < 1e-7:
            break
        log_u -= step
    power = math.exp(q * log_u)
    return u, power, power * w / (u + (q - 1) * w)


@kernel
def project_any(work: np.ndarray, p: float) -> None:
    """The ball dual to lp, for 1 < p < inf: a bracketed Newton search for the multiplier mu."""
    q = p / (p - 1)
    for i in range(BLOCK):
        radius = max(np.float64(work[RADIUS + i]), 1e-30)
        a = abs(work[EIGEN + i]) / radius
        b = abs(work[EIGEN + ROW + i]) / radius
        c = abs(work[EIGEN + 2 * ROW + i]) / radius
        outside = length(a, b, c, q)
        if outside <= 1 + 1e-7:
            continue
        # mu is the lp length of what the projection removes, so it is near this first guess.
        log_mu = math.log(length(a, b, c, p) * (1 - 1 / outside))
        low, high = log_mu - 3, log_mu + 3
        ua = ub = uc = total = 1.0
        for _ in range(60):
            ua, power_a, slope_a = _coordinate(a, log_mu, q)
            ub, power_b, slope_b = _coordinate(b, log_mu, q)
            uc, power_c, slope_c = _coordinate(c, log_mu, q)
            total = max(power_a + power_b + power_c, 1e-300)
            miss = math.log(total) / q
            if abs(miss) < 1e-6:
                break
            low, high = (log_mu, high) if miss > 0 else (low, log_mu)
            log_mu += miss * total / max(slope_a + slope_b + slope_c, 1e-300)
            if not low < log_mu < high:
                log_mu = 0.5 * (low + high)
        for k, u in enumerate((ua, ub, uc)):
            work[EIGEN + k * ROW + i] = math.copysign(u * radius, work[EIGEN + k * ROW + i])
