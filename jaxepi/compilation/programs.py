"""Compiled programs that can outlive their process, so that a later one neither traces nor compiles them."""

import functools
import importlib
import os
import pickle
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import jax
import numpy as np

from jaxepi.compilation.devices import chosen_devices, laid_side_by_side
from jaxepi.compilation.fingerprints import NoFingerprint, fingerprint, holds_distribution, leaf_order


class Store(Protocol):
    """Where programs are kept. It may lose any of them."""

    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, content: bytes) -> None: ...


_store: Store | None = None
_programs: "weakref.WeakSet[Program]" = weakref.WeakSet()

_SMALL_ARRAY = 10_000
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
_OWN_KERNELS_ONLY = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""A kernel of the YNNPACK library queues work for other cores. If all are busy, it piles up until the program ends."""


def keep_programs_in(store: Store | None) -> None:
    """From now on look for programs here, and add new ones."""
    global _store
    _store = store


def unload_programs() -> None:
    """Let go of the executables in memory. The store keeps its own."""
    for each in list(_programs):
        each.unload()


class Program:
    """``jax.jit`` for positional arguments. With a store, a call from outside any trace uses a stored executable.

    Arguments that hold a user's own function or class have no fingerprint, and are compiled by each process.
    """

    def __init__(
        self, function: Callable[..., Any], static: Sequence[int] = (), quick: bool = False, on_every_core: bool = False
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static = function, tuple(static)
        self._wishes = (_UNOPTIMISED if quick else {}) | (_OWN_KERNELS_ONLY if on_every_core else {})
        self._nested = jax.jit(function, static_argnums=self._static)
        self._loaded: dict[Any, Callable[[list[Any]], Any] | None] = {}
        self._locks: dict[Any, threading.Lock] = {}
        _programs.add(self)

    @functools.cached_property
    def _options(self) -> dict[str, Any] | None:
        return {name: value for name, value in self._wishes.items() if _xla_takes(name, value)} or None

    @functools.cached_property
    def _jitted(self) -> Any:
        if self._options is None:
            return self._nested
        return jax.jit(self._function, static_argnums=self._static, compiler_options=self._options)

    def __call__(self, *arguments: Any) -> Any:
        leaves, signature = self._flattened(arguments)
        loaded = signature and self._executable(leaves, signature)
        return loaded(leaves) if loaded else self._jitted(*arguments)

    def prepare(self, *arguments: Any) -> Callable[[], Any]:
        """Trace for such arguments now if that is needed, and return the rest of the work, which any thread can do."""
        leaves, signature = self._flattened(arguments)
        key = signature and self._key(signature)
        if not key:
            return self._jitted.lower(*arguments).compile
        if signature in self._loaded or (_store and _store.get(key)):
            return functools.partial(self._executable, leaves, signature)
        return functools.partial(self._executable, leaves, signature, self._lowered(leaves, signature))

    def with_last(self, *fixed: Any) -> Callable[[Any], Any]:
        """A quicker ``program(first, *fixed)``, for many calls whose first argument keeps its shapes."""
        fixed = tuple(x if index in self._static else jax.tree.map(_held, x) for index, x in enumerate(fixed, 1))
        found = list[Any]()

        def call(first: Any) -> Any:
            own = jax.tree.leaves(first)
            if not found:
                leaves, signature = self._flattened((first, *fixed))
                found.append((signature and self._executable(leaves, signature), leaves[len(own) :]))
            loaded, others = found[0]
            return loaded([*own, *others]) if loaded else self._jitted(first, *fixed)

        return call

    def unload(self) -> None:
        self._loaded = {}

    def _flattened(self, arguments: tuple[Any, ...]) -> tuple[list[Any], Any]:
        """The arrays, and all else that decides the program; or no signature if this call cannot use the store."""
        if _store is None:
            return [], None
        leaves, structure = jax.tree.flatten([x for index, x in enumerate(arguments) if index not in self._static])
        if not all(map(_is_at_hand, leaves)):
            return [], None
        types = tuple((own.shape, str(own.dtype), own.weak_type) for own in map(jax.typeof, leaves))
        settings = jax.config.read("jax_enable_x64"), str(jax.config.jax_default_device), laid_side_by_side.value
        return leaves, (structure, tuple(arguments[index] for index in self._static), types, settings)

    def _key(self, signature: Any) -> str | None:
        structure, static, types, settings = signature
        try:
            in_order = [types[index] for index in leaf_order(structure)]
            return fingerprint((self._function, structure, static, in_order, settings, _settings()))
        except NoFingerprint:
            return None

    def _executable(self, leaves: list[Any], signature: Any, lowered: Any = None) -> Callable[[list[Any]], Any] | None:
        with self._locks.setdefault(signature, threading.Lock()):
            loaded = self._loaded
            if signature not in loaded:
                loaded[signature] = self._load_or_compile(leaves, signature, lowered)
            return loaded[signature]

    def _load_or_compile(self, leaves: list[Any], signature: Any, lowered: Any) -> Callable[[list[Any]], Any] | None:
        key, store = self._key(signature), _store
        if key is None or store is None:
            return None
        found = None if lowered else _loaded(store.get(key))
        if found is None:
            flat, result = lowered or self._lowered(leaves, signature)
            found = flat.compile(), result
            # Not every backend can save a program, nor any backend one that calls back to Python.
            with suppress(Exception):
                if not holds_distribution(result) and pickle.loads(pickle.dumps(result)) == result:
                    store.put(key, pickle.dumps((_serializer().serialize(found[0]), result)))
        (executable, result), order = found, leaf_order(signature[0])
        return lambda leaves: result.unflatten(executable([leaves[index] for index in order]))

    def _lowered(self, leaves: list[Any], signature: Any) -> tuple[Any, Any]:
        """From flat arrays to flat arrays, and the structure of the result."""
        (structure, static, *_), results = signature, []
        order = leaf_order(structure)

        def flat(leaves: list[Any]) -> list[Any]:
            arguments = structure.unflatten([leaves[index] for index in np.argsort(order)])
            for index, value in zip(self._static, static, strict=True):
                arguments.insert(index, value)
            arrays, result = jax.tree.flatten(self._nested(*arguments))
            results.append(result)
            return arrays

        # A name that is never seen again keeps JAX's own cache out: what it loads cannot be saved a second time.
        flat.__name__ = f"{self._function.__name__}_{os.urandom(4).hex()}"
        return jax.jit(flat, compiler_options=self._options).lower([leaves[index] for index in order]), results[0]


def program(*static: int, quick: bool = False, on_every_core: bool = False) -> Callable[[Callable[..., Any]], Program]:
    """Make a ``Program``. A ``quick`` one is not optimised, since it takes longer to compile than to run.

    One that is ``on_every_core`` runs long in many threads at once, as chains do.
    """
    return lambda function: Program(function, static, quick, on_every_core)


@functools.cache
def _xla_takes(option: str, value: Any) -> bool:
    """XLA refuses options that it does not know, and its experimental ones come and go."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _held(leaf: Any) -> Any:
    """On the device. For a few calls, a CPU reads a small array quicker from NumPy than it is put there."""
    return leaf if np.size(leaf) <= _SMALL_ARRAY and _device().platform == "cpu" else jax.device_put(leaf)


def _is_at_hand(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return not isinstance(leaf, jax.core.Tracer) and leaf.devices() == {_device()}
    return isinstance(leaf, np.ndarray | np.generic | int | float)


def _device() -> Any:
    return chosen_devices()[0]


def _settings() -> str:
    relevant = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    return repr((sorted(relevant.items()), os.environ.get("XLA_FLAGS"), _device(), _device().device_kind))


def _serializer() -> Any:
    """It is experimental. If it moves, programs are compiled and not stored."""
    return importlib.import_module("jax.experimental.serialize_executable")


def _loaded(content: bytes | None) -> tuple[Any, Any] | None:
    """An executable, and the structure of its result."""
    if content is None:
        return None
    try:
        (serialized, inputs, outputs), result = pickle.loads(content)
        if b"lapack_" in content:
            _find_lapack()
        device = _device()
        return _serializer().deserialize_and_load(serialized, inputs, outputs, device.client, [device]), result
    except Exception:  # Whatever went wrong, compiling again mends it.
        return None


@functools.cache
def _find_lapack() -> None:
    """JAX looks LAPACK up as it lowers a call to it, which a loaded program has skipped."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
