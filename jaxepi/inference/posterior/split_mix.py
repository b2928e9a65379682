"""SplitMix64 (Steele, Lea and Flood 2014) as a kind of JAX key, for the sampler's own random numbers.

On a CPU each use of JAX's default is a loop of several kernels, and NUTS has ten uses. These fuse with what reads them.
"""

import math

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32, UInt64

from jaxepi.core.keys import as_key

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)
_HALF = np.uint64(32)


def _output(key: UInt32[Array, " 2"], counter: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    """The number at this place in the sequence that the key seeds."""
    high, low = key.astype(jnp.uint64)
    bits = (high << _HALF | low) + (counter + np.uint64(1)) * _GOLDEN_GAMMA
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def _as_key_data(bits: UInt64[Array, "*shape"]) -> UInt32[Array, "*shape 2"]:
    return (bits[..., None] >> np.array([32, 0], np.uint64).reshape(*[1] * bits.ndim, 2)).astype(jnp.uint32)


def _first(key: UInt32[Array, " 2"], shape: tuple[int, ...]) -> UInt64[Array, "*shape"]:
    return _output(key, jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape))


_SPLIT_MIX = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_key_data(jnp.asarray(seed).astype(jnp.uint64)),
    split=lambda key, shape: _as_key_data(_first(key, shape)),
    random_bits=lambda key, width, shape: (_first(key, shape) >> np.uint64(64 - width)).astype(f"uint{width}"),
    fold_in=lambda key, data: _as_key_data(_output(key, jnp.asarray(data).astype(jnp.uint64))),
    name="split_mix",
    tag="smx",
)


def split_mix_key(data: UInt32[Array, " 2"]) -> Array:
    """A key from two random words. Without 64-bit integers, which a fit has, it is of JAX's usual kind."""
    if not jax.config.read("jax_enable_x64"):
        return as_key(data)
    return jax.random.wrap_key_data(data, impl=_SPLIT_MIX)
