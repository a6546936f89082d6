import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmix.numerics.linear import by_elimination, inverse_in_order, solve, solver_in_order


@pytest.mark.parametrize("size", [3, 40])
def test_both_forms_of_solve_for_stacks_that_share_a_side(size):
    random = np.random.default_rng(0)
    matrices, right = random.normal(size=(4, size, size)), random.normal(size=(size, 30))
    expected = np.linalg.solve(matrices, right)
    assert_allclose(jax.jit(jax.vmap(solve, (0, None)))(matrices, right), expected, atol=1e-9)
    assert_allclose(jax.jit(by_elimination)(matrices, right), expected, atol=1e-9)


def test_pivots_are_positive_just_above_the_spectral_radius_and_not_below():
    rows = np.random.default_rng(0).dirichlet(np.ones(29), 29)
    invert = jax.jit(lambda shift: inverse_in_order(shift * np.eye(29) - rows))
    assert_allclose(invert(2.0)[0], np.linalg.inv(2 * np.eye(29) - rows), rtol=1e-12)
    assert invert(1 + 1e-13)[1] > 0 > invert(1 - 1e-13)[1]


@pytest.mark.parametrize("size", [5, 29])
def test_an_elimination_in_blocks_keeps_the_digits_of_the_smallest_entries(size):
    # Each entry of the solution is a thousandth of the one before.
    matrix = np.eye(size) - 1e-3 * np.eye(size, k=-1)

    @jax.jit
    def solved(matrix):
        multiply, pivot = solver_in_order(matrix)
        return multiply(np.eye(size)[0]), pivot

    assert_allclose(solved(matrix)[0], 1e-3 ** np.arange(size), rtol=1e-14)
    assert solved(matrix)[1] > 0
    for place in (0, size // 2, size - 1):
        assert solved(matrix - 2 * np.diag(np.arange(size) == place))[1] < 0
