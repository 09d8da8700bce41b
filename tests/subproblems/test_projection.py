"""Test the projection that reuses an eigendecomposition, against NumPy's."""

import numpy as np
import pytest

from subproblems.psd_cone import eigenbasis, linearised_positive_part


def projection(matrix, normal):
    across = np.eye(len(normal)) - np.outer(normal, normal)
    values, vectors = np.linalg.eigh(across @ matrix @ across)
    return (vectors * np.maximum(values, 0)) @ vectors.T


@pytest.mark.parametrize("shift", [-1.5, 0, 1.5])  # Few, half and most of the values are positive.
@pytest.mark.parametrize("used", [21, 12])
def test_it_is_exact_at_its_matrix_and_close_nearby(shift, used):
    random = np.random.default_rng(0)
    matrix, change = (
        np.pad(each + each.T, (0, 21 - used)) for each in random.normal(size=(2, used, used)) / 4
    )
    matrix[:used, :used] += shift * np.eye(used)
    normal = np.pad(np.ones(used), (0, 21 - used)) / used**0.5
    basis = eigenbasis(matrix, normal)
    for step, error in (0, 1e-5), (0.01, 5e-4):
        moved = matrix + step * change
        projected = linearised_positive_part(moved, normal, basis)
        assert np.abs(projected - projection(moved, normal)).max() < error
