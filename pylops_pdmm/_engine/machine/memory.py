"""The memory that this process can have, so that a run that cannot fit is refused beforehand."""

import math
import mmap
import os
from contextlib import suppress
from pathlib import Path

#: Any machine has this many bytes to spare, and asking would take longer than a small solve.
_TRIFLE = 2**24


def memory_limit() -> float:
    """The bytes left under the machine's memory, its container's, and the address space's limit."""
    limits, mapped, held = [math.inf], 0, 0
    with suppress(OSError):  # Only Linux tells what is in use.
        pages = [int(word) * mmap.PAGESIZE for word in Path("/proc/self/statm").read_text().split()]
        mapped, held = pages[0], pages[1] - pages[2]  # The pages of files can be given back.
    with suppress(AttributeError, ValueError, OSError):  # Windows has none of these.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") - held)
    with suppress(ValueError, OSError):  # It holds "max" if there is no limit.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - held)
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0] - mapped)
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, cause: str, remedy: str) -> None:
    """Raise if ``cause`` would take more bytes than there are."""
    if needed > _TRIFLE and needed > (limit := memory_limit()):
        raise ValueError(
            f"{cause} would need {needed / 2**30:.3g} GiB of memory, and there are "
            f"{limit / 2**30:.3g} GiB. {remedy}"
        )
