"""Symmetric 2x2 and 3x3 matrices, taken apart and put together without branches.

A matrix is stored as its diagonal, then its off-diagonal entries times sqrt(2), so that the
vector's length is the Frobenius norm. A 2x2 matrix gets a third eigenvalue of zero.
"""

import math

import numpy as np

from .common import AXIS, BLOCK, DUAL, EIGEN, PLANE, POINT, ROW, TINY, f32, kernel

_HALF = f32(0.5)
_THIRD = f32(1 / 3)
_ROOT_2 = f32(math.sqrt(2))
_ROOT_HALF = f32(math.sqrt(0.5))


@kernel
def split_2x2(work: np.ndarray) -> None:
    """POINT -> its EIGEN values, and in PLANE its traceless part with eigenvalues +1 and -1."""
    for i in range(BLOCK):
        a, b, c = work[POINT + i], work[POINT + ROW + i], work[POINT + 2 * ROW + i]
        mean, half_step = _HALF * (a + b), _HALF * (a - b)
        gap = np.sqrt(half_step * half_step + _HALF * c * c + TINY)
        work[EIGEN + i] = mean + gap
        work[EIGEN + ROW + i] = mean - gap
        work[EIGEN + 2 * ROW + i] = 0
        work[PLANE + i] = half_step / gap
        work[PLANE + ROW + i] = c / gap


@kernel
def join_2x2(work: np.ndarray) -> None:
    """DUAL <- the matrix with the eigenvectors found by `split_2x2` and the EIGEN values."""
    for i in range(BLOCK):
        mean = _HALF * (work[EIGEN + i] + work[EIGEN + ROW + i])
        gap = _HALF * (work[EIGEN + i] - work[EIGEN + ROW + i])
        work[DUAL + i] = mean + gap * work[PLANE + i]
        work[DUAL + ROW + i] = mean - gap * work[PLANE + i]
        work[DUAL + 2 * ROW + i] = gap * work[PLANE + ROW + i]


@kernel
def split_3x3(work: np.ndarray) -> None:
    """POINT -> EIGEN values, the projector on the third one's AXIS, and the PLANE normal to it.

    One eigenvalue always lies well apart from the other two, so it and its projector are accurate
    in float32. What remains is a 2x2 problem, whose gap is a norm: nothing is lost to cancellation
    when two eigenvalues nearly coincide.
    """
    for i in range(BLOCK):
        a, b, c = work[POINT + i], work[POINT + ROW + i], work[POINT + 2 * ROW + i]
        d = work[POINT + 3 * ROW + i] * _ROOT_HALF
        e = work[POINT + 4 * ROW + i] * _ROOT_HALF
        f = work[POINT + 5 * ROW + i] * _ROOT_HALF
        mean = (a + b + c) * _THIRD
        # Built from differences, so that rounding leaves no trace however large the mean is.
        a, b = ((a - b) + (a - c)) * _THIRD, ((b - a) + (b - c)) * _THIRD
        c = -a - b
        size = np.sqrt((_HALF * (a * a + b * b + c * c) + d * d + e * e + f * f) * _THIRD + TINY)
        a, b, c, d, e, f = a / size, b / size, c / size, d / size, e / size, f / size

        # The eigenvalues now solve t^3 - 3t = det. Newton's method finds the outermost.
        det = a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)
        height = abs(det)
        t = f32(1.7325) + height * (f32(0.1605) - f32(0.0135) * height)
        t = (f32(2) * t * t * t + height) / (f32(3) * t * t - f32(3))
        t = (f32(2) * t * t * t + height) / (f32(3) * t * t - f32(3))
        t = t if det >= 0 else -t

        # Cayley-Hamilton: the projector is (M^2 + tM + t^2 - 3) / (3t^2 - 3).
        shift, slope = t * t - f32(3), f32(3) * t * t - f32(3)
        pa = (a * a + d * d + e * e + t * a + shift) / slope
        pb = (d * d + b * b + f * f + t * b + shift) / slope
        pc = (e * e + f * f + c * c + t * c + shift) / slope
        pd = (e * f + d * (t - c)) / slope
        pe = (d * f + e * (t - b)) / slope
        pf = (d * e + f * (t - a)) / slope

        centre, lift = _HALF * t, f32(1.5) * t
        a, b, c = a + centre - lift * pa, b + centre - lift * pb, c + centre - lift * pc
        d, e, f = d - lift * pd, e - lift * pe, f - lift * pf
        gap = np.sqrt(_HALF * (a * a + b * b + c * c) + d * d + e * e + f * f + TINY)

        work[EIGEN + i] = mean + size * (gap - centre)
        work[EIGEN + ROW + i] = mean - size * (gap + centre)
        work[EIGEN + 2 * ROW + i] = mean + size * t
        work[AXIS + i], work[PLANE + i] = pa, a / gap
        work[AXIS + ROW + i], work[PLANE + ROW + i] = pb, b / gap
        work[AXIS + 2 * ROW + i], work[PLANE + 2 * ROW + i] = pc, c / gap
        work[AXIS + 3 * ROW + i], work[PLANE + 3 * ROW + i] = pd * _ROOT_2, d * _ROOT_2 / gap
        work[AXIS + 4 * ROW + i], work[PLANE + 4 * ROW + i] = pe * _ROOT_2, e * _ROOT_2 / gap
        work[AXIS + 5 * ROW + i], work[PLANE + 5 * ROW + i] = pf * _ROOT_2, f * _ROOT_2 / gap


@kernel
def join_3x3(work: np.ndarray) -> None:
    """DUAL <- the matrix with the eigenvectors found by `split_3x3` and the EIGEN values."""
    for i in range(BLOCK):
        mean = _HALF * (work[EIGEN + i] + work[EIGEN + ROW + i])
        gap = _HALF * (work[EIGEN + i] - work[EIGEN + ROW + i])
        lift = work[EIGEN + 2 * ROW + i] - mean
        for k in range(6):
            entry = lift * work[AXIS + k * ROW + i] + gap * work[PLANE + k * ROW + i]
            work[DUAL + k * ROW + i] = entry + mean if k < 3 else entry
