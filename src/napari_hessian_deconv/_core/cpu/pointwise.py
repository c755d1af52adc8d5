"""Pointwise steps on flat arrays: the data terms, and ADMM's division in the Fourier domain.

A data term is the tuple (is Poisson, shift, floor, ceiling). The Poisson term compares
`blurred + shift` with `y + shift`. Below `floor` it continues as a parabola, so that it is finite
everywhere. A sample from the `ceiling` up was clipped, and is met by any `blurred` above it.
"""

import numpy as np

from .common import f32, f64, inlined, kernel, u64
from .halves import loaded, stored

Term = tuple[bool, float, float, float]

# Float32 sums stay accurate over a run of this many values; the runs are added in float64.
_RUN = 1024


@inlined
def relax(point: float, z: float, relaxation: float, rescale: float) -> tuple[float, float]:
    """Finish one split of over-relaxed ADMM, given z = prox(point).

    A split keeps one array, `dual + (1 - relaxation) z`. Adding `relaxation Kx` to it gives the
    next point, so z and the dual need no arrays of their own. Returns that state and `z - dual`.
    """
    dual = rescale * (point - z)
    return dual + (f32(1) - relaxation) * z, z - dual  # type: ignore[return-value]


@inlined
def _counts(predicted: float, y: float, observed: bool, ceiling: float) -> bool:
    """Whether a sample pulls on this prediction: a clipped one only ever pulls it up."""
    return observed & ((y < ceiling) | (predicted < y))


@kernel
def data_split(
    blurred: np.ndarray,
    y: np.ndarray,
    observed: np.ndarray,
    term: Term,
    state: np.ndarray,
    step: tuple[float, float, float],
    begin: int,
    end: int,
) -> tuple[float, float, float]:
    """ADMM's split z = Ax: blurred <- z - dual. `step`: relaxation, penalty, the dual's rescaling.

    Returns the squared norms of Ax - z, of z and of the dual.
    """
    poisson, shift, ceiling = term[0], f32(term[1]), f32(term[3])
    relaxation, reach, rescale = f32(step[0]), f32(1 / step[1]), f32(step[2])
    gaps = sizes = duals = f64(0)
    for first in range(begin, end, _RUN):
        gap = size = pull = f32(0)
        for i in range(u64(first), u64(min(first + _RUN, end))):
            point = loaded(state[i]) + relaxation * blurred[i]
            if poisson:
                # The positive root of a quadratic, in whichever form does not cancel.
                half, product = f32(0.5) * (point + shift - reach), reach * (y[i] + shift)
                far = np.sqrt(half * half + product) + abs(half)
                z = (far if half >= 0 else product / far) - shift
            else:
                z = (point + reach * y[i]) / (f32(1) + reach)
            z = z if _counts(point, y[i], observed[i], ceiling) else point
            gap += (blurred[i] - z) * (blurred[i] - z)
            size += z * z
            pull += (point - z) * (point - z)
            kept, blurred[i] = relax(point, z, relaxation, rescale)
            state[i] = stored(kept, state)
        gaps, sizes, duals = gaps + f64(gap), sizes + f64(size), duals + f64(pull)
    return gaps, sizes, duals


@kernel
def data_value(
    blurred: np.ndarray, y: np.ndarray, observed: np.ndarray, term: Term, begin: int, end: int
) -> float:
    poisson, shift, floor, ceiling = term
    total = 0.0
    if not poisson:
        for i in range(u64(begin), u64(end)):
            miss = f64(blurred[i] - y[i])
            total += 0.5 * miss * miss if _counts(blurred[i], y[i], observed[i], ceiling) else 0.0
        return total
    for i in range(u64(begin), u64(end)):
        if _counts(blurred[i], y[i], observed[i], ceiling):
            count, mean = max(y[i] + shift, 0.0), max(blurred[i] + shift, floor)
            below = blurred[i] + shift - mean
            total += mean - count + count * np.log(max(count, 1e-300) / mean)
            total += below * (1 - count / mean) + 0.5 * below**2 * (count + floor) / floor**2
    return total


@kernel
def data_gradient(
    blurred: np.ndarray,
    y: np.ndarray,
    observed: np.ndarray,
    term: Term,
    out: np.ndarray,
    begin: int,
    end: int,
) -> None:
    poisson, shift, floor, ceiling = term[0], f32(term[1]), f32(term[2]), f32(term[3])
    for i in range(u64(begin), u64(end)):
        slope = blurred[i] - y[i]
        if poisson:
            count, mean = y[i] + shift, max(blurred[i] + shift, floor)
            below = min(blurred[i] + shift - floor, f32(0))
            slope = (slope - below) / mean + below / floor * (count + floor) / floor
        out[i] = slope if _counts(blurred[i], y[i], observed[i], ceiling) else f32(0)


@kernel
def fourier_solve(
    rest: np.ndarray,
    data: np.ndarray,
    transfer: np.ndarray,
    symbol: np.ndarray,
    penalties: tuple[float, float, float],
    blur: bool,
    begin: int,
    end: int,
) -> None:
    """rest <- x = (a A'A + b L'L + c)^-1 (a A' data + rest), and if `blur`, data <- Ax."""
    a, b, c = f32(penalties[0]), f32(penalties[1]), f32(penalties[2])
    for i in range(u64(begin), u64(end)):
        re, im = transfer[i].real, transfer[i].imag
        scale = f32(1) / (a * (re * re + im * im) + b * symbol[i] + c)
        x_re = scale * (a * (re * data[i].real + im * data[i].imag) + rest[i].real)
        x_im = scale * (a * (re * data[i].imag - im * data[i].real) + rest[i].imag)
        rest[i] = complex(x_re, x_im)
        if blur:
            data[i] = complex(re * x_re - im * x_im, re * x_im + im * x_re)


@kernel
def real_product(
    left: np.ndarray, real: np.ndarray, imag: np.ndarray, out: np.ndarray, begin: int, end: int
) -> None:
    """out <- the real part of `left @ (real + i imag)`, not below zero. Wakes no BLAS threads."""
    total = np.empty(out.shape[1])
    for line in range(begin, end):
        total[:] = 0
        for k in range(left.shape[1]):
            a, b = left[line, k].real, left[line, k].imag
            for i in range(len(total)):
                total[i] += a * real[k, i] - b * imag[k, i]
        for i in range(len(total)):
            out[line, i] = max(total[i], 0.0)


@kernel
def lucy_ratio(
    blurred: np.ndarray,
    y: np.ndarray,
    observed: np.ndarray,
    levels: tuple[float, float, float],
    begin: int,
    end: int,
) -> None:
    """blurred <- observed / predicted - 1. `levels`: dark level, background to add, ceiling."""
    dark, background, ceiling = f32(levels[0]), f32(levels[1]), f32(levels[2])
    for i in range(u64(begin), u64(end)):
        ratio = max(y[i] - dark + background, f32(0)) / (max(blurred[i], f32(0)) + background)
        counts = _counts(blurred[i] + dark, y[i], observed[i], ceiling)
        blurred[i] = ratio - f32(1) if counts else f32(0)


@kernel
def lucy_update(
    light: np.ndarray,
    ahead: np.ndarray,
    correction: np.ndarray,
    coverage: np.ndarray,
    step: tuple[float, float, float, float],
    begin: int,
    end: int,
) -> None:
    """light <- the multiplicative update of `ahead`; ahead <- its extrapolation, kept positive.

    `step` holds the momentum, the least coverage to divide by, and the factor's two limits.
    """
    momentum, least_coverage, least, most = step[0], step[1], f32(step[2]), f32(step[3])
    for i in range(u64(begin), u64(end)):
        factor = f32(1) + correction[i] / max(coverage[i], f32(least_coverage))
        new = max(ahead[i] * min(max(factor, least), most), f32(1e-12))
        ahead[i] = max(new + f32(momentum) * (new - light[i]), f32(0.3) * new)
        light[i] = new


@kernel
def times_conjugate(spectrum: np.ndarray, transfer: np.ndarray, begin: int, end: int) -> None:
    for i in range(u64(begin), u64(end)):
        spectrum[i] *= transfer[i].conjugate()


@kernel
def extrapolate(
    old: np.ndarray, new: np.ndarray, reach: float, out: np.ndarray, begin: int, end: int
) -> None:
    for i in range(u64(begin), u64(end)):
        out[i] = old[i] + f32(reach) * (new[i] - old[i])


@kernel
def residual_spectrum(
    spectrum: np.ndarray, transfer: np.ndarray, data: np.ndarray, begin: int, end: int
) -> float:
    """spectrum <- transfer * spectrum - data. Returns its squared norm."""
    total = 0.0
    for i in range(u64(begin), u64(end)):
        miss = transfer[i] * spectrum[i] - data[i]
        spectrum[i] = miss
        total += miss.real * miss.real + miss.imag * miss.imag
    return total


@kernel
def linearised_step(
    rest: np.ndarray,
    pull: np.ndarray,
    power: np.ndarray,
    symbol: np.ndarray,
    penalties: tuple[float, float, float, float],
    begin: int,
    end: int,
) -> float:
    """rest and pull <- the step (m M + b L'L + c)^-1 (a pull + rest), where M is `power`.

    `penalties` holds a, b, c and m. Returns the step's squared length under M.
    """
    a, b, c, m = f32(penalties[0]), f32(penalties[1]), f32(penalties[2]), f32(penalties[3])
    length = 0.0
    for i in range(u64(begin), u64(end)):
        scale = f32(1) / (m * power[i] + b * symbol[i] + c)
        re = scale * (a * pull[i].real + rest[i].real)
        im = scale * (a * pull[i].imag + rest[i].imag)
        length += power[i] * (re * re + im * im)
        rest[i] = pull[i] = complex(re, im)
    return length


@kernel
def multiply(spectrum: np.ndarray, transfer: np.ndarray, begin: int, end: int) -> None:
    for i in range(u64(begin), u64(end)):
        spectrum[i] *= transfer[i]


@kernel
def subtract(new: np.ndarray, old: np.ndarray, begin: int, end: int) -> None:
    for i in range(u64(begin), u64(end)):
        new[i] -= old[i]


@kernel
def add(total: np.ndarray, step: np.ndarray, begin: int, end: int) -> float:
    """Returns the step's squared length."""
    length = 0.0
    for i in range(u64(begin), u64(end)):
        length += step[i] * step[i]
        total[i] += step[i]
    return length


@kernel
def boost(spectrum: np.ndarray, strength: np.ndarray, floor: float, begin: int, end: int) -> None:
    """spectrum *= (1 + floor) / (strength + floor)."""
    top, least = f32(1 + floor), f32(floor)
    for i in range(u64(begin), u64(end)):
        gain = top / (strength[i] + least)
        spectrum[i] = complex(gain * spectrum[i].real, gain * spectrum[i].imag)


@kernel
def store(values: np.ndarray, factor: float, state: np.ndarray, begin: int, end: int) -> None:
    for i in range(u64(begin), u64(end)):
        state[i] = stored(f32(factor) * values[i], state)
