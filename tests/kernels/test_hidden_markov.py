import jax
import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM

import jaxepi as je

pytestmark = pytest.mark.usefixtures("float64")
RANDOM = np.random.default_rng(0)


def test_all_three_agree_with_hmmlearn():
    hmm = je.kernels.HiddenMarkov(*(RANDOM.dirichlet(np.ones(n), rows) for n, rows in ((3, None), (3, 3), (4, 3))))
    seen = RANDOM.integers(4, size=(12, 5))
    flat = seen.T.reshape(-1, 1), [12] * 5
    peer = CategoricalHMM(3, init_params="", n_iter=1, implementation="scaling")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = hmm
    probabilities, log_likelihood = je.kernels.forward_backward(hmm, seen)
    np.testing.assert_allclose(np.moveaxis(probabilities, 2, 0).reshape(-1, 3), peer.predict_proba(*flat))
    assert float(log_likelihood.sum()) == pytest.approx(peer.score(*flat))
    np.testing.assert_array_equal(je.kernels.viterbi(hmm, seen).T.ravel(), peer.predict(*flat))
    peer.fit(*flat)
    for ours, theirs in zip(
        je.kernels.baum_welch_step(hmm, seen)[0], (peer.startprob_, peer.transmat_, peer.emissionprob_), strict=True
    ):
        np.testing.assert_allclose(ours, theirs)


@pytest.mark.slow
@jax.numpy_rank_promotion("allow")
def test_people_who_cannot_infect_each_other_are_separate_chains():
    model = je.PeopleModel(
        je.catalogue.sir().with_channels(outside="outside"),
        parameters={"beta_per_contact": 0, "outside": 0.1, "gamma": 0.3},
        symptoms={"fever": {"I": 0.8, "rest": 0.1}, "cough": {"I": 0.5, "rest": 0.2}},
    )
    contacts = je.graphs.random_daily(5, days=8)
    arrays = model.arrays(contacts, symptoms=je.simulate_people(model, contacts).symptoms())
    beliefs = je.kernels.mean_field_smoother(arrays, arrays.at())
    hmm, seen = je.kernels.hidden_markov(arrays, arrays.at(), beliefs.probabilities)
    probabilities, log_likelihood = je.kernels.forward_backward(hmm, seen)
    np.testing.assert_allclose(probabilities, beliefs.probabilities, atol=1e-6)
    assert float(log_likelihood.sum()) == pytest.approx(float(beliefs.log_likelihood))
    assert np.all(
        je.kernels.forward_backward(je.kernels.baum_welch_step(hmm, seen)[0], seen)[1].sum() > log_likelihood.sum()
    )
