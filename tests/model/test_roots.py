import numpy as np
import pytest

from pymc_exactbox.model.roots import covariance_root


def test_the_rank_of_a_covariance_does_not_depend_on_units():
    units = np.array([1e-9, 1.0, 1e9, 1.0])
    loadings = np.random.default_rng(0).normal(size=(4, 3))
    root = covariance_root(np.outer(units, units) * (loadings @ loadings.T), "K")
    assert root.shape == (4, 3)
    assert root @ root.T / np.outer(units, units) == pytest.approx(loadings @ loadings.T)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1.0, 0.5], [0.0, 1.0]], "not symmetric"),
        ([[1.0, 2.0], [2.0, 1.0]], "negative eigenvalue"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused_by_name(matrix, cause):
    with pytest.raises(ValueError, match=f"^K must.*{cause}"):
        covariance_root(np.array(matrix), "K")
