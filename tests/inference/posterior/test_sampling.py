"""The samplers against posteriors that are known by quadrature."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from jaxepi.core.verdict import SETTLED, Verdict
from jaxepi.inference.posterior.laplace import sample_laplace
from jaxepi.inference.posterior.mode import find_mode, find_modes
from jaxepi.inference.posterior.numpyro_nuts import sample_with_numpyro
from jaxepi.inference.posterior.nuts import NUTS
from jaxepi.inference.posterior.quasi_newton import ascend
from jaxepi.inference.posterior.samplers import SAMPLERS
from jaxepi.inference.posterior.settings import Judge, SamplerSettings
from jaxepi.inference.posterior.split_mix import split_mix_key
from jaxepi.inference.posterior.starts import around
from jaxepi.inference.posterior.target import ONLY, Target
from jaxepi.results.diagnostics import ess_and_r_hat

# Effects measured so unevenly that neither the centred nor the non-centred form avoids a funnel.
ERRORS = np.geomspace(0.02, 20, 12)
MEASURED = np.random.default_rng(0).normal(0, np.hypot(0.5, ERRORS))
STARTS = np.random.default_rng(1).normal(size=(100, 13))


class Funnel(eqx.Module):
    measured: np.ndarray
    precision_powers = np.array([-2.0] + [0.0] * 12)

    def __call__(self, position):
        log_scale, effects = position[0], position[1:]
        prior = -0.5 * (log_scale / 1.5) ** 2 - 0.5 * jnp.sum((effects / jnp.exp(log_scale)) ** 2) - 12 * log_scale
        return prior - 0.5 * jnp.sum(((self.measured - effects) / ERRORS) ** 2)


class Twins(eqx.Module):
    precision_powers = np.zeros(1)

    def __call__(self, position):
        return jnp.logaddexp(-50 * (position[0] - 1) ** 2, -50 * (position[0] + 1) ** 2)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def exact_moments():
    grid = np.linspace(-8, 5, 4001)
    spread = np.hypot(np.exp(grid)[:, None], ERRORS)
    weights = scipy.stats.norm.pdf(grid, 0, 1.5) * scipy.stats.norm.pdf(MEASURED, 0, spread).prod(axis=1)
    return np.average(grid, weights=weights), np.average(grid**2, weights=weights)


def ignore(steps):
    return None


def by_blackjax(density, mode, method="nuts", **changes):
    usual = {"chains": 4, "warmup": 300, "draws": 1000, "seed": 0, "progress": False}
    return SAMPLERS[method].sample(density, mode, SamplerSettings(**usual | changes))


def by_chees(density, mode):
    return by_blackjax(density, mode, "chees", chains=32, draws=150)


def by_numpyro(density, mode):
    options = {"chains": 4, "warmup": 300, "draws": 1000, "target_accept": 0.85}
    return sample_with_numpyro(density, mode, seed=0, progress=ignore, **options)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [by_blackjax, by_numpyro, by_chees])
def test_a_funnel_is_sampled_exactly_in_a_few_steps(sampler):
    draws = sampler(Funnel(MEASURED), find_mode(Funnel(MEASURED), STARTS))
    for power, exact in enumerate(exact_moments(), start=1):
        values = draws.positions[..., 0] ** power
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(
            min(ess_and_r_hat(values[None])[0][0], values.size / 2)
        )
    assert not draws.stats["diverging"].any()
    assert draws.stats["n_steps"].mean() < 12


def test_the_laplace_approximation_does_not_collapse_the_scale():
    log_scale = sample_laplace(around([Funnel(MEASURED)], [find_mode(Funnel(MEASURED), STARTS)]), 2000, 0).positions[
        0, :, 0
    ]
    mean, square = exact_moments()
    spread = np.sqrt(square - mean**2)
    assert abs(log_scale.mean() - mean) < 0.3 * spread
    assert log_scale.std() == pytest.approx(spread, rel=0.15)


def test_the_whitening_has_the_jacobian_and_inverse_that_it_claims():
    whitening = find_mode(Funnel(MEASURED), STARTS).whitening
    gaps = []
    for white in STARTS[:3]:
        position, log_jacobian = whitening.position(white)
        gaps.append(np.linalg.slogdet(jax.jacobian(lambda w: whitening.position(w)[0])(white))[1] - log_jacobian)
        np.testing.assert_allclose(whitening.positions(white[None])[0], position)
        np.testing.assert_allclose(whitening.white(np.asarray(position)[None])[0], white, atol=1e-8)
    assert np.ptp(gaps) < 1e-9


def test_a_second_mode_shows_in_r_hat():
    draws = by_blackjax(Twins(), find_mode(Twins(), 2 * STARTS[:, :1]))
    assert ess_and_r_hat(draws.positions[None, ..., 0])[1] > 1.1


def test_the_samplers_own_program_probes_the_gradient():
    density, points = Funnel(MEASURED), STARTS[:60].copy()
    points[7, 0] = -1e4
    found = Target.of([density], NUTS)(ONLY, points[None])
    values, gradients = jax.vmap(jax.value_and_grad(density))(np.delete(points, 7, axis=0))
    np.testing.assert_allclose(np.delete(found.value[0], 7), values, rtol=1e-12)
    np.testing.assert_allclose(np.delete(found.gradient[0], 7, axis=0), gradients, rtol=1e-10)
    assert found.height[0, 7] == -np.inf


def test_a_series_gets_the_same_draws_in_any_company():
    densities = [Funnel(factor * MEASURED) for factor in np.linspace(0.2, 3, 11)]
    modes = find_modes(Target.of(densities, NUTS), np.stack([STARTS] * 11))
    settings = SamplerSettings(chains=2, warmup=100, draws=20, seed=3, progress=False)
    together = SAMPLERS["nuts"].sample_each(densities, modes, [settings] * 11)
    for row in (0, 9):
        alone = SAMPLERS["nuts"].sample(densities[row], find_mode(densities[row], STARTS, prober=NUTS), settings)
        np.testing.assert_array_equal(together[row].positions, alone.positions)


class Scripted(Judge):
    """Gives these verdicts in turn, and keeps what it was shown."""

    def __init__(self, *verdicts):
        self.verdicts, self.shown = list(verdicts), []

    @classmethod
    def each(cls, judges, draws):
        for judge, own in zip(judges, draws, strict=True):
            judge.shown.append(own)
        return [judge.verdicts.pop(0) for judge in judges]


SHORT, DIVERGED = Verdict(("short",), 1.02, 300), Verdict(("diverged",), 1.0, 900, divergences=2)


def shown_to(*verdicts, **settings):
    judge = Scripted(*verdicts)
    by_blackjax(Funnel(MEASURED), find_mode(Funnel(MEASURED), STARTS, prober=NUTS), judge=judge, warmup=50, **settings)
    assert not judge.verdicts
    return judge.shown


def test_automatic_draws_go_on_until_the_verdict_holds():
    first, second, third = shown_to(SHORT, SHORT, SETTLED, stops_early=True)
    assert [own.positions.shape[1] for own in (first, second, third)] == [300, 400, 500]
    np.testing.assert_array_equal(third.positions[:, :300], first.positions)


def test_a_run_of_fixed_length_is_continued_and_thinned():
    first, second = shown_to(SHORT, SETTLED, draws=201)
    assert second.positions.shape == first.positions.shape
    np.testing.assert_array_equal(second.positions[:, :100], first.positions[:, 2::2])
    np.testing.assert_array_equal(second.stats["n_steps"][:, :100].sum(), first.stats["n_steps"][:, 1:].sum())


def test_draws_that_diverged_become_warm_up_for_shorter_steps():
    first, second = shown_to(DIVERGED, SETTLED, stops_early=True)
    assert second.stats["step_size"].max() < 0.71 * first.stats["step_size"].min()
    assert not np.isin(second.positions[..., 0], first.positions[..., 0]).any()


def test_split_mix_gives_its_published_sequence():
    """These are the reference implementation's first numbers from the seed 1234567."""
    bits = jax.random.bits(split_mix_key(np.array([0, 1234567], np.uint32)), (3,), np.uint64)
    assert bits.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_climbers_reach_the_top_of_curved_ridges_and_stop_at_walls():
    starts = np.array([[-1.2, 1.0], [0.0, 0.0], [1.9, -1.0], [5.0, 0.0]])

    def slopes(_, steps):
        points = starts + steps
        heights = [-scipy.optimize.rosen(point) if point[0] < 2 else -np.inf for point in points]
        return np.array(heights), -np.array([scipy.optimize.rosen_der(point) for point in points])

    steps, heights = ascend(slopes, *starts.shape)
    np.testing.assert_allclose((starts + steps)[:3], 1, atol=0.01)
    assert (heights[3], *steps[3]) == (-np.inf, 0, 0)
