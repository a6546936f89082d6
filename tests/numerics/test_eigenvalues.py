import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from jmix.numerics.eigenvalues import leading_eigenvalue, spectral_abscissa

RANDOM = np.random.default_rng(0)
CASES = {
    "dense": RANDOM.uniform(size=(4, 4)),
    "badly scaled": RANDOM.uniform(size=(4, 4))
    * np.outer(10.0 ** np.arange(4), 0.1 ** np.arange(4)) ** 2,
    "two sexes": np.kron([[0, 1], [3, 0]], RANDOM.uniform(size=(2, 2))),
    "cycle": np.roll(np.diag([1.0, 2, 3, 4]), 1, axis=0),
    "nearly equal": np.diag([2, 2 - 1e-7, 2 - 1e-12, 1]),
    "equal": np.diag([2.0, 2, 2, 1]),
    "defective": np.eye(4) + np.eye(4, k=1),
    "nilpotent": np.eye(4, k=1),
    "zero": np.zeros((4, 4)),
    "large": RANDOM.uniform(size=(32, 32)),
    "decaying": RANDOM.uniform(size=(4, 4)) - np.diag([3, 50, 4, 900]),
}


@pytest.mark.parametrize("name", CASES)
def test_against_lapack(name):
    expected = np.linalg.eigvals(CASES[name]).real.max()
    assert_allclose(jax.jit(leading_eigenvalue)(CASES[name]), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_a_large_matrix_with_the_same_leading_eigenvalue(name):
    """The Kronecker product with a matrix whose rows sum to 1 keeps it."""
    lift = 900 * (name == "decaying")
    rows = np.random.default_rng(1).dirichlet(np.full(8, 9), 8)
    large = np.kron(CASES[name] + lift * np.eye(len(CASES[name])), rows)
    large -= lift * np.eye(len(large))
    expected = np.linalg.eigvals(CASES[name]).real.max()
    assert_allclose(jax.jit(leading_eigenvalue)(large), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("size", [4, 32])
@pytest.mark.parametrize("entry", [np.inf, np.nan])
def test_an_entry_that_is_not_finite_is_passed_on(size, entry):
    matrix = np.ones((size, size))
    matrix[1, 2] = entry
    assert_allclose(jax.jit(leading_eigenvalue)(matrix), entry)


@pytest.mark.parametrize("name", ["dense", "two sexes", "cycle", "large"])
def test_the_gradient_against_differences(name):
    matrix, direction = CASES[name], RANDOM.uniform(size=CASES[name].shape)
    expected = reference.central_difference(
        lambda a: np.linalg.eigvals(a).real.max(), matrix, direction
    )
    assert_allclose(np.sum(jax.grad(leading_eigenvalue)(matrix) * direction), expected, rtol=1e-8)


def test_the_spectral_abscissa_of_any_matrix():
    matrices = np.random.default_rng(0).normal(size=(20, 6, 6))
    expected = np.linalg.eigvals(matrices).real.max(axis=1)
    assert_allclose(jax.vmap(spectral_abscissa)(matrices), expected, atol=1e-10)
