"""The objective written out with dense matrices, straight from the papers, and its minimum."""

from functools import reduce
from itertools import product

import cvxpy as cp
import numpy as np
from scipy import ndimage


def first_difference(n, differences):
    d = np.roll(np.eye(n), 1, axis=1) - np.eye(n)
    if differences == "neumann":
        d[-1] = 0
    return d


def second_difference(n, differences):
    d = first_difference(n, "wrap") @ first_difference(n, "wrap")
    if differences == "neumann":  # 2013, eq. 10a
        d[-2:] = 0
        d[-2:, -2:] = [1, -1]
    return d


def along(shape, factors):
    return reduce(np.kron, [factors.get(axis, np.eye(n)) for axis, n in enumerate(shape)])


class Operators:
    def __init__(self, shape, voxel_size=None, differences="wrap", centred=False):
        h = np.array(voxel_size or [1.0] * len(shape))
        h = h / h.min()
        self.axes = axes = range(len(shape))
        first = [first_difference(n, differences) / h[i] for i, n in enumerate(shape)]
        self.gradient = [along(shape, {i: first[i]}) for i in axes]
        self.hessian = {
            (i, j): along(shape, {i: second_difference(shape[i], differences) / h[i] ** 2})
            if i == j
            else along(shape, {i: first[i], j: first[j]})
            for i, j in product(axes, axes)
        }
        if centred:
            ahead = [np.roll(np.eye(n), 1, axis=1) for n in shape]
            slope = [(one - one.T) / 2 / h[i] for i, one in enumerate(ahead)]
            self.hessian = {
                (i, j): along(
                    shape, {i: -first[i].T @ first[i]} if i == j else {i: slope[i], j: slope[j]}
                )
                for i, j in product(axes, axes)
            }
        self.laplacian = -sum(g.T @ g for g in self.gradient)
        pairs = [(np.eye(n) + first[i] * h[i] / 2, first[i] / 2) for i, n in enumerate(shape)]
        self.haar = [reduce(np.kron, choice) for choice in product(*pairs)][1:]

    def groups(self, name):
        """Lists of matrices whose outputs share a Euclidean norm."""
        return {
            "hessian": [list(self.hessian.values())],
            "tv": [self.gradient],
            "laplacian": [[self.laplacian]],
            "modified-laplacian": [[self.hessian[i, i]] for i in self.axes],
            "affine-tv": [[self.hessian[i, j] for j in self.axes] for i in self.axes],
            "haar": [[band] for band in self.haar],
            "tikhonov-gradient": [self.gradient],
            "tikhonov-laplacian": [[self.laplacian]],
        }[name]

    def value(self, x, name, p=2):
        x = x.ravel().astype(float)
        if name == "hessian":
            rows = [[self.hessian[i, j] @ x for j in self.axes] for i in self.axes]
            return np.linalg.norm(np.linalg.eigvalsh(np.transpose(rows)), p, axis=1).sum()
        power = 2 if name.startswith("tikhonov") else 1
        lengths = [np.linalg.norm([m @ x for m in group], axis=0) for group in self.groups(name)]
        return np.sum(np.power(lengths, power))

    def expression(self, x, name, p=2, weights=1.0):
        """Only the Euclidean norms take `weights`."""
        if name.startswith("tikhonov"):
            return sum(cp.sum_squares(m @ x) for m in self.groups(name)[0])
        if name != "hessian" or p == 2:
            stacks = [cp.vstack([m @ x for m in group]) for group in self.groups(name)]
            return sum(cp.sum(cp.multiply(weights, cp.norm(stack, 2, axis=0))) for stack in stacks)
        if len(self.axes) == 2:
            a, b, c = (self.hessian[key] @ x for key in ((0, 0), (1, 1), (0, 1)))
            gap = cp.norm(cp.vstack([(a - b) / 2, c]), 2, axis=0)
            large, small = cp.Variable(x.size), cp.Variable(x.size)
            self.constraints = [large >= (a + b) / 2 + gap, small <= (a + b) / 2 - gap]
            self.constraints.append(large + small == a + b)
            pairs = cp.vstack([large, small])
            if p in (1, np.inf):
                return cp.sum(cp.norm(pairs, p, axis=0))
            return sum(cp.pnorm(pairs[:, k], p) for k in range(x.size))
        norm = cp.normNuc if p == 1 else cp.sigma_max
        at = [np.stack([m[k] for m in self.hessian.values()]) for k in range(x.size)]
        return sum(norm(cp.reshape(rows @ x, (3, 3), order="C")) for rows in at)


def blur_matrix(psf, shape):
    basis = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    if psf is None:
        return basis.reshape(len(basis), -1)
    return np.stack([ndimage.convolve(e, psf / psf.sum(), mode="wrap").ravel() for e in basis], 1)


def minimum(image, psf, settings, grid, mask=None, weights=None):
    """The least objective and its minimiser's field of view, by an interior-point solver."""
    index = np.arange(int(np.prod(grid.shape))).reshape(grid.shape)
    observed = np.ones(image.shape, bool) if mask is None else mask
    x = cp.Variable(index.size)
    predicted = blur_matrix(psf, grid.shape)[index[grid.samples][observed]] @ x
    y, constraints = image[observed], []
    if isinstance(settings.saturation, float):
        # A clipped sample is matched by any value up to the prediction that suits it best.
        clipped = y >= settings.saturation
        spare = cp.Variable(y.size, nonneg=True)
        predicted, constraints = predicted - spare, [spare[~clipped] == 0]
    if settings.noise == "gaussian":
        data = cp.sum_squares(predicted - y) / 2
    else:
        gain, offset, variance = (
            settings.noise.gain,
            settings.noise.offset,
            settings.noise.read_noise**2,
        )
        counts = np.maximum((y - offset) / gain + variance, 0)
        data = cp.sum(cp.kl_div(counts, (predicted - offset) / gain + variance))
    operators = Operators(
        grid.shape, settings.voxel_size, settings.differences, weights is not None
    )
    weights = 1.0 if weights is None else weights
    roughness = operators.expression(x, settings.regularizer, settings.p, np.ravel(weights))
    lower, upper = settings.bounds or (None, None)
    constraints += getattr(operators, "constraints", [])
    constraints += [x >= lower] if lower is not None else []
    constraints += [x <= upper] if upper is not None else []
    value = cp.Problem(cp.Minimize(data + settings.tau * roughness), constraints).solve("CLARABEL")
    return value, x.value.reshape(grid.shape)[grid.field]
