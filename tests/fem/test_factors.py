import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import assert_same_flow, simulation

from sglib.fem.factors import Factor, PlanarFactor, Singular

pytestmark = pytest.mark.quick


def test_too_little_workspace_is_retried():
    run = simulation("vortex", n=8, steps=2)
    factor = run.stepper.flow.solver.equation.linear.inverse.factor
    factor._break_even = np.inf  # keep to MUMPS
    first = run.run()
    starved = factor._mumps._pc.getFactorMatrix()
    starved.setMumpsIcntl(14, -90)  # stands in for a Jacobian with many delayed pivots
    assert_same_flow(run.run(), first)
    assert starved.getMumpsInfog(1) in (-8, -9)


def test_a_singular_matrix_does_not_poison_the_next():
    matrix = PETSc.Mat().createAIJ((2, 2), csr=([0, 2, 4], [0, 1, 0, 1], np.ones(4)))
    factor = Factor(matrix)
    with pytest.raises(Singular):
        factor.update()
    matrix.setValue(1, 1, 2.0)
    matrix.assemble()
    factor.update()
    np.testing.assert_allclose(factor.solve(np.array([3.0, 5.0])), [1, 2])


@pytest.mark.parametrize(("pivot", "by_blocks"), [(3.0, True), (1e-14, False), (0.0, False)])
def test_a_matrix_that_needs_pivoting_stays_with_mumps(pivot, by_blocks):
    dense = np.array([[pivot, 0.7, 0.1], [0.3, pivot, 0.9], [1.1, 0.2, pivot]])
    matrix = PETSc.Mat().createAIJ((3, 3), csr=([0, 3, 6, 9], [0, 1, 2] * 3, dense.ravel()))
    factor, rhs = PlanarFactor(matrix), np.array([1.0, 2, 3])
    factor.update()
    for transpose in (False, False, True):
        found = factor.solve(rhs, transpose)
        np.testing.assert_allclose((dense.T if transpose else dense) @ found, rhs)
    assert factor._use_block == by_blocks


@pytest.mark.parametrize(("size", "by_blocks"), [(20_000, True), (30_000, False)])
def test_a_large_matrix_stays_with_mumps_however_long_it_serves(size, by_blocks):
    csr = np.arange(size + 1, dtype="int32"), np.arange(size, dtype="int32"), np.full(size, 2.0)
    factor = PlanarFactor(PETSc.Mat().createAIJ((size, size), csr=csr))
    factor.update()
    for _ in range(50):
        np.testing.assert_allclose(factor.solve(np.ones(size)), 0.5)
    assert factor._use_block == by_blocks
