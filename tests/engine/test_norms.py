import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group

from napari_hessian_deconv._core.cpu import norms
from napari_hessian_deconv._core.cpu.common import BLOCK, DUAL, POINT, RADIUS, ROW, SCRATCH


def project(matrices, p):
    n = matrices.shape[-1]
    rows, columns = np.hstack([np.diag_indices(n), np.triu_indices(n, 1)])
    scale = np.where(rows == columns, 1, np.sqrt(2))
    work = np.zeros(SCRATCH, np.float32)
    point, dual = (work[at:][: len(rows) * ROW].reshape(-1, ROW)[:, :BLOCK] for at in (POINT, DUAL))
    point[:] = (matrices[:, rows, columns] * scale).T
    work[RADIUS : RADIUS + BLOCK] = 1
    norms.project(work, (norms.SCHATTEN, np.array([0, len(rows)]), float(p)))
    out = np.zeros_like(matrices)
    out[:, rows, columns] = out[:, columns, rows] = dual.T / scale
    return out


def awkward_matrices(n, seed):
    """Of all sizes, with eigenvalues that are distinct, nearly equal, equal or zero."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(BLOCK, n))
    values[::2, 1] = values[::2, 0] * (1 + rng.choice([0, 1e-7, 1e-4], BLOCK // 2))
    values[::6, -1] = values[::6, 0]
    values[::7, -1] = 0
    values *= 10 ** rng.uniform(-2, 2, (BLOCK, 1))
    values[0] = 0
    axes = ortho_group.rvs(n, BLOCK, random_state=rng)
    axes[::5] = np.eye(n)
    return np.einsum("bij,bj,bkj->bik", axes, values, axes)


@pytest.mark.parametrize("n", [2, 3])
@given(st.integers(0, 2**31))
def test_the_nuclear_norms_dual_ball_clips_the_eigenvalues(n, seed):
    matrices = awkward_matrices(n, seed)
    values, axes = np.linalg.eigh(matrices)
    expected = np.einsum("bij,bj,bkj->bik", axes, np.clip(values, -1, 1), axes)
    np.testing.assert_allclose(project(matrices, 1), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("p", [1.001, 1.1, 1.5, 3, 20, 1000, np.inf])
@given(st.integers(0, 2**31))
def test_a_projection_is_in_the_ball_and_normal_to_it(n, p, seed):
    """B is the projection of M exactly if ||B||_q <= 1 and <M - B, B> = ||M - B||_p."""

    def schatten(matrices, order):
        values = np.abs(np.linalg.eigvalsh(matrices))
        top = values.max(axis=1) + 1e-30
        return top * np.linalg.norm(values / top[:, None], order, axis=1)

    matrices = awkward_matrices(n, seed)
    projected = project(matrices, p)
    assert schatten(projected, 1 / (1 - 1 / p)).max() <= 1 + 2e-4
    removed = matrices - projected
    aligned = np.sum(removed * projected, axis=(1, 2))
    np.testing.assert_allclose(aligned, schatten(removed, p), rtol=3e-4, atol=2e-5)
