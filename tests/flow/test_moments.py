import numpy as np
import pytest

from sglib.flow.moments import least_eigenvalue

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("repeated", [False, True])
def test_the_least_eigenvalue_is_the_one_that_a_matrix_was_built_from(dim, scale, repeated):
    random, count = np.random.default_rng(0), 10_000
    values = random.integers(-1, 2, (count, dim)) if repeated else random.normal(size=(count, dim))
    axes = np.linalg.qr(random.normal(size=(count, dim, dim)))[0]
    matrices = scale * axes * values[:, None] @ axes.transpose(0, 2, 1)
    found = least_eigenvalue(matrices[:, *np.triu_indices(dim)].T) / scale
    np.testing.assert_allclose(found, values.min(axis=1), atol=1e-7 if repeated else 1e-11)
