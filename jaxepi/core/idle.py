"""Work for Python while it would only wait for compiled code, such as imports that will be needed later."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_waiting: ContextVar[threading.Thread | None] = ContextVar("waiting", default=None)


@contextmanager
def when_idle(task: Callable[[], object]) -> Iterator[None]:
    """Run a task in the background at the first long wait within the block, if there is one."""
    thread = threading.Thread(target=task, daemon=True)
    token = _waiting.set(thread)
    try:
        yield
    finally:
        _waiting.reset(token)
    if thread.is_alive():
        thread.join()


def long_wait_begins() -> None:
    """Start any such task."""
    thread = _waiting.get()
    if thread is not None and thread.ident is None:
        thread.start()
