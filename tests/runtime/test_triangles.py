"""The routines that release the interpreter's lock, against NumPy."""

import numpy as np
import pytest

from pymc_exactbox.runtime import triangles


@pytest.mark.parametrize("size", [0, 1, 7, 130])
@pytest.mark.parametrize("order", ["C", "F"])
def test_each_routine_agrees_with_numpy(size, order):
    A = np.array(np.random.default_rng(size).normal(size=(size, 2 * size + 3)), order=order)
    gram = np.eye(size, order="F")
    triangles.add_gram(gram, A)
    np.testing.assert_allclose(gram, np.triu(A @ A.T) + np.eye(size), atol=1e-11)

    R = triangles.cholesky(np.array(gram + np.tri(size, k=-1), order=order))
    np.testing.assert_allclose(R.T, np.linalg.cholesky(A @ A.T + np.eye(size)), atol=1e-11)
    C = triangles.inverse(np.array(R, order=order))
    np.testing.assert_allclose(C @ R, np.eye(size), atol=1e-11)

    U, L = np.array(A, order="F"), np.array(C.T, order="F")
    triangles.transpose_times(np.array(C, order=order), U)
    np.testing.assert_allclose(U, C.T @ A, atol=1e-11)
    triangles.square_lower(L)
    np.testing.assert_allclose(L, np.tril(C @ C.T), atol=1e-11)


def test_an_indefinite_matrix_has_no_factor_and_is_left_as_it_was():
    matrix = np.asfortranarray([[4.0, 6.0], [6.0, 1.0]])
    assert triangles.cholesky(matrix) is None
    assert matrix.tolist() == [[4, 6], [6, 1]]


@pytest.mark.parametrize(
    ("total", "message"),
    [
        (np.zeros((3, 3)), "Fortran"),
        (np.zeros((3, 3), dtype=np.float32, order="F"), "doubles"),
        (np.zeros((2, 2), order="F"), "3 x 3"),
    ],
)
def test_memory_that_lapack_would_misread_is_refused(total, message):
    with pytest.raises(ValueError, match=message):
        triangles.add_gram(total, np.ones((3, 4)))
