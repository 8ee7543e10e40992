"""Keeping NumPy's and SciPy's linear algebra to one thread while a model is fitted.

Their matrices are small, and their idle threads spin on the cores that XLA needs.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


class _Limit:
    """The first fit to start sets the limit, and the last to end lifts it."""

    def __init__(self) -> None:
        self._lock, self._fits = threading.Lock(), 0
        self._restore = contextlib.ExitStack()

    @functools.cached_property
    def _pools(self) -> ThreadpoolController:
        return ThreadpoolController()  # It takes milliseconds to find them.

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._fits:
                self._restore.enter_context(
                    self._pools.limit(limits=1, user_api="blas")
                )
            self._fits += 1
        try:
            yield
        finally:
            with self._lock:
                self._fits -= 1
                if not self._fits:
                    self._restore.close()


one_blas_thread = _Limit().held
