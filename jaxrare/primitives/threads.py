"""The threads of NumPy's linear algebra."""

import contextlib
import functools
from collections.abc import Iterator

import threadpoolctl

_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """On small matrices BLAS's threads only wait for each other, and then hold up JAX's."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
