"""NumPy and SciPy each bring a pool of BLAS threads. On a busy machine they make small dense work 20 times slower."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401 (its library must be loaded to be found)
from threadpoolctl import ThreadpoolController

_pools = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager[object]:
    """It holds for the whole process from this call, and until the context ends if it is used as one."""
    limit: AbstractContextManager[object] = _pools().limit(limits=1, user_api="blas")
    return limit
