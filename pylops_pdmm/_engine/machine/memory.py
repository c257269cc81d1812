"""The memory that this process can have, so that an absurd size is refused before it is tried."""

import math
import os
from contextlib import suppress


def memory_limit() -> float:
    """The machine's memory in bytes, or the limit on this process's address space if it is less."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has neither of these.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, cause: str, remedy: str) -> None:
    """Raise if ``cause`` would take more bytes than there are."""
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"{cause} would need {needed / 2**30:.3g} GiB of memory, and there are "
            f"{limit / 2**30:.3g} GiB. {remedy}"
        )
