import numba
import numpy as np
import pytest

from ecgflow.kernels.matmul import ADD, SET, SUBTRACT, matmul_for
from ecgflow.kernels.simd import start


def compiled_product(has_avx512):
    matmul = matmul_for(has_avx512)

    @numba.njit
    def product(left, is_transposed, right, out, mode):
        """`out` has a spare row and spare columns."""
        (depth, columns), rows = right.shape, len(out) - 1
        own = (start(left), 1, rows) if is_transposed else (start(left), depth, 1)
        target = (start(out), out.shape[1])
        matmul((rows, depth, columns), own, (start(right), columns), target, mode)

    return product


@pytest.fixture(scope="module")
def products():
    """Either runs on any processor."""
    return [compiled_product(has_avx512) for has_avx512 in (False, True)]


@pytest.mark.parametrize("mode", [SET, ADD, SUBTRACT])
@pytest.mark.parametrize("depth", [1, 13, 300])
@pytest.mark.parametrize("columns", [16, 48, 64, 192])
def test_the_tiles_of_every_processor_give_numpys_product(products, mode, depth, columns):
    rng = np.random.default_rng(0)
    for rows in range(1, 18):
        shapes = (rows, depth), (depth, columns), (rows + 1, columns + 3)
        left, right, before = (rng.standard_normal(shape, np.float32) for shape in shapes)
        expected, exact = before.astype(float), left.astype(float) @ right
        expected[:-1, :-3] = exact if mode == SET else before[:-1, :-3] + mode * exact
        found = []
        for product in products:
            for is_transposed, own in ((False, left), (True, left.T.copy())):
                found.append(before.copy())
                product(own, is_transposed, right, found[-1], mode)
        np.testing.assert_allclose(found[0], expected, rtol=0, atol=1e-4)
        assert all(np.array_equal(found[0], each) for each in found)
