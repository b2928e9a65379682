"""When chains are run again."""

import pytest

from jaxepi.core.verdict import Verdict
from jaxepi.inference.retries import RetryPolicy


@pytest.mark.parametrize(
    ("policy", "converges_at", "affordable", "runs"),
    [
        (RetryPolicy(4), 3, 9, 3),
        (RetryPolicy(4), 9, 5, 5),
        (RetryPolicy(4, most_runs=2), 9, 9, 2),
        (RetryPolicy(4, hopeless_r_hat=1.5), 9, 9, 2),
        (RetryPolicy(4, most_draws=400), 9, 9, 1),
        (RetryPolicy(1), 9, 9, 1),
    ],
)
def test_it_stops_for_each_reason(policy, converges_at, affordable, runs):
    def judge(run):
        return Verdict(() if run >= converges_at else ("The chains disagree.",), 2.0, 10.0)

    outcome = policy.until_converged(1, judge, lambda run, _: run + 1 if run < affordable else None)
    assert (outcome.run, outcome.runs, outcome.verdict.converged) == (runs, runs, runs == converges_at)
