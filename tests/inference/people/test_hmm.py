import itertools

import jax
import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM

from jaxepi.inference.people import hmm

pytestmark = pytest.mark.usefixtures("float64")

RANDOM = np.random.default_rng(0)
START = RANDOM.dirichlet(np.ones(3))
MOVES = RANDOM.dirichlet(np.ones(3), 3)
EMISSION = RANDOM.dirichlet(np.ones(4), 3)
ROUTES = {route: MOVES[route] for route in itertools.product(range(3), repeat=2)}
smooth, viterbi = jax.jit(hmm.forward_backward), jax.jit(hmm.viterbi)


def test_every_path_enumerated_with_daily_moves_and_a_structural_zero():
    daily = RANDOM.dirichlet(np.ones(3), (5, 3)) * (1 - np.eye(3, k=2))
    daily /= daily.sum(axis=2, keepdims=True)
    likelihoods = RANDOM.random((3, 5, 1))
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    weights = (
        START[paths[:, 0]]
        * likelihoods[paths, np.arange(5), 0].prod(axis=1)
        * daily[np.arange(4), paths[:, :-1], paths[:, 1:]].prod(axis=1)
    )
    moves = {(a, b): daily[:, a, b, None] for a, b in ROUTES if (a, b) != (0, 2)}
    result = smooth(tuple(START), moves, list(likelihoods))
    assert float(result.log_likelihood[0]) == pytest.approx(np.log(weights.sum()))
    np.testing.assert_allclose(
        np.array(result.probabilities)[..., 0], [weights @ (paths == c) / weights.sum() for c in range(3)]
    )
    np.testing.assert_array_equal(viterbi(tuple(START), moves, list(likelihoods))[0][:, 0], paths[weights.argmax()])


def test_hmmlearn_agrees_over_100_000_days():
    seen = RANDOM.integers(4, size=(100_000, 1))
    peer = CategoricalHMM(3, init_params="", params="t", n_iter=1, implementation="scaling")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = START, MOVES, EMISSION
    result = smooth(tuple(START), ROUTES, list(EMISSION[:, seen]))
    assert float(result.log_likelihood[0]) == pytest.approx(peer.score(seen))
    np.testing.assert_allclose(np.hstack(result.probabilities), peer.predict_proba(seen), atol=1e-9)
    # Paths can tie, so their probabilities are compared.
    path = np.asarray(viterbi(tuple(START), ROUTES, list(EMISSION[:, seen]))[0][:, 0])
    score = np.log(START[path[0]]) + np.log(MOVES[path[:-1], path[1:]]).sum() + np.log(EMISSION[path, seen[:, 0]]).sum()
    assert score == pytest.approx(peer.decode(seen)[0], rel=1e-10)
    counts = np.reshape([np.sum(made) for made in result.expected_moves(ROUTES).values()], (3, 3))
    np.testing.assert_allclose(counts / counts.sum(axis=1, keepdims=True), peer.fit(seen).transmat_, rtol=1e-8)


def test_a_batch_of_5_and_9_days_equals_separate_runs_with_gradients():
    @jax.jit
    @jax.value_and_grad
    def total(moves, likelihoods):
        return hmm.forward_backward(tuple(START), moves, list(likelihoods)).log_likelihood.sum()

    likelihoods = RANDOM.random((3, 9, 2))
    likelihoods[:, 5:, 0] = 1

    def along_the_simplex(result):
        return np.array([result[0], result[1][0, 1] - result[1][0, 2]])

    separate = along_the_simplex(total(ROUTES, likelihoods[:, :5, :1])) + along_the_simplex(
        total(ROUTES, likelihoods[:, :, 1:])
    )
    np.testing.assert_allclose(along_the_simplex(total(ROUTES, likelihoods)), separate)
