"""Whitening by group, against dense linear algebra."""

import numpy as np

from jaxepi.inference.posterior.arrowhead import BlockArrowhead
from jaxepi.inference.posterior.whitening import curvature

SHARED, GROUPS, OWN = 3, 6, 2
SIZE = SHARED + GROUPS * OWN


def lower(seed):
    random = np.random.default_rng(seed)
    return BlockArrowhead(
        *(random.normal(size=x) for x in ((SHARED, SHARED), (GROUPS, OWN, SHARED), (GROUPS, OWN, OWN)))
    )


def dense(arrow):
    matrix = np.zeros((SIZE, SIZE))
    matrix[:, :SHARED] = np.vstack([arrow.shared, *arrow.across])
    for group, own in enumerate(arrow.own):
        rows = slice(SHARED + group * OWN, SHARED + (group + 1) * OWN)
        matrix[rows, rows] = own
    return matrix


def test_products_and_inverses():
    one, other, vectors = lower(0), lower(1), np.random.default_rng(2).normal(size=(4, SIZE))
    np.testing.assert_allclose(one.times(vectors), vectors @ dense(one).T)
    np.testing.assert_allclose(one.transposed_times(vectors), vectors @ dense(one))
    np.testing.assert_allclose(one.solve(vectors), np.linalg.solve(dense(one), vectors.T).T)
    np.testing.assert_allclose(dense(one.after(other)), dense(one) @ dense(other))


def test_a_normal_in_groups_is_whitened_with_fewer_gradients_than_unknowns():
    precision, asked = dense(lower(0)).T @ dense(lower(0)) + np.eye(SIZE), []

    def gradients(points):
        asked.extend(points)
        return -points @ precision

    directions = lower(1)
    root = dense(directions.after(curvature(gradients, np.ones(SIZE), directions).inverse_root(1e-9)))
    np.testing.assert_allclose(root.T @ precision @ root, np.eye(SIZE), atol=1e-5)
    assert len(asked) < SIZE
