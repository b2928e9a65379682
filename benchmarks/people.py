"""Forward-backward beside hmmlearn and dynamax, and person-level simulation at scale.

All three smooth 2,000 chains of 167 days and 5 states with a dense transition matrix, from the observed symbols to the
smoothed probabilities, in float64. hmmlearn uses its quicker, scaling implementation.
"""

import jax
import numpy as np
from timing import best_seconds, in_fresh_process, run, seconds

import jaxepi as je

SEIRDS = {"beta_per_contact": 0.02, "alpha_e": 0.11, "alpha_s": 0.03, "gamma_r": 0.07, "gamma_d": 0.0015, "nu": 0.02}


def smoothing():
    from dynamax.hidden_markov_model import hmm_smoother
    from hmmlearn.hmm import CategoricalHMM

    random = np.random.default_rng(0)
    start = random.dirichlet(np.ones(5))
    moves = random.dirichlet(np.ones(5), 5)
    emission = random.dirichlet(np.ones(32), 5)
    seen = random.integers(32, size=(2000, 167))
    peer = CategoricalHMM(5, implementation="scaling")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = start, moves, emission

    @jax.jit
    def ours(start, moves, emission, seen):
        return je.kernels.forward_backward(je.kernels.HiddenMarkov(start, moves, emission), seen)[0]

    theirs = jax.jit(
        jax.vmap(lambda y: hmm_smoother(start, jax.numpy.array(moves), jax.numpy.log(emission).T[y]).smoothed_probs)
    )
    with jax.enable_x64():
        arguments = jax.device_put((start, moves, emission, seen.T.astype(np.int32)))
        np.testing.assert_allclose(np.moveaxis(ours(*arguments), 2, 0), theirs(seen), atol=1e-9)
        time = best_seconds(ours, *arguments, repeats=15)
        peers = {
            "hmmlearn": best_seconds(peer.predict_proba, seen.reshape(-1, 1), [167] * 2000),
            "dynamax": best_seconds(theirs, seen),
        }
    print(
        f"Forward-backward: {1e3 * time:.1f} ms; "
        + "; ".join(f"{name} {1e3 * t:.0f} ms, {t / time:.1f}x" for name, t in peers.items())
    )


def simulate(people):
    model = je.PeopleModel(je.catalogue.han_seirds(), parameters=SEIRDS, initial={"E": 0.05})
    contacts = je.graphs.dense(days=2000) if people == 200 else je.graphs.random_daily(people, days=100)
    return {
        "cold": seconds(je.simulate_people, model, contacts)[0],
        "warm": seconds(je.simulate_people, model, contacts)[0],
    }


def simulation():
    for people, days in ((200, 2000), (10_000, 100), (100_000, 100)):
        figures = in_fresh_process(simulate, people)
        print(
            f"{people:,} people x {days} days: {figures['warm']:.2f} s, {figures['cold']:.1f} s with compiling, "
            f"{figures['gigabytes']:.1f} GB"
        )


if __name__ == "__main__":
    run(globals(), smoothing, simulation)
