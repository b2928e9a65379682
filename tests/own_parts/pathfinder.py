"""A sampler of one's own."""

import jax
from blackjax.vi import pathfinder

import jaxepi as je


class Pathfinder(je.Sampler):
    """The best normal approximation along a path of L-BFGS (Zhang et al. 2022), from a start for each chain."""

    def sample(self, density, mode, settings):
        log_density = mode.whitened(density)

        def one_path(key):
            start_key, path_key, draw_key = jax.random.split(key, 3)
            start = jax.random.normal(start_key, (density.size,))
            state, _ = pathfinder.approximate(path_key, log_density, start, num_samples=50, maxiter=10)
            return pathfinder.sample(draw_key, state, settings.draws)[0]

        keys = jax.random.split(jax.random.key(settings.seed), settings.chains)
        return je.parts.Draws(mode.positions(jax.lax.map(one_path, keys)))
