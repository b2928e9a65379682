"""Remember what was worked out from an object that never changes, for as long as it lives."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def remembered(function: Function) -> Function:
    """Cache by the identity of the first argument, which need not be hashable. No result may refer to it."""
    results: dict[int, dict[Any, Any]] = {}

    @functools.wraps(function)
    def cached(owner: Any, *arguments: Any) -> Any:
        if id(owner) not in results:
            weakref.finalize(owner, results.pop, id(owner), None).atexit = False
        own = results.setdefault(id(owner), {})
        if arguments not in own:
            own[arguments] = function(owner, *arguments)
        return own[arguments]

    return cached  # type: ignore[return-value]
