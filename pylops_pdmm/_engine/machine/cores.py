"""How much of the machine this process may use."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_GROUPS, _MOUNTS = Path("/proc/self/cgroup"), Path("/proc/self/mountinfo")


def allowed_cores() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@functools.cache
def cpu_quota(groups: Path = _GROUPS, mounts: Path = _MOUNTS) -> int:
    """The cores' worth of time that Linux grants: the least over every enclosing control group."""
    quotas = []
    with suppress(OSError, ValueError):
        quotas = [_quota_of(folder) for folder in _enclosing_groups(groups, mounts)]
    return min((quota for quota in quotas if quota), default=os.cpu_count() or 1)


def _enclosing_groups(groups: Path, mounts: Path) -> Iterator[Path]:
    """The folders of this process's CPU control group and of its parents, in cgroup v1 and v2."""
    paths = {}
    for line in groups.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in mounts.read_text().splitlines():
        mount, _, filesystem = line.partition(" - ")
        (root, point), kind = mount.split()[3:5], filesystem.partition(" ")[0]
        if kind in paths:
            # A container may see only its own part of the tree, mounted as the top.
            inside = paths[kind].is_relative_to(root)
            group = paths[kind].relative_to(root) if inside else Path()
            yield from (point / folder for folder in (group, *group.parents))


def _quota_of(folder: Path) -> int | None:
    """The limit that one group sets. No limit is written "max" in v2, and -1 in v1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            return math.ceil(quota / period) if quota > 0 else None
    return None
