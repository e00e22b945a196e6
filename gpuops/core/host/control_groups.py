"""The limits that Linux's control groups set: those of a container, or of a Slurm job."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, since each one's limit applies."""
    try:
        lines = os.fsdecode(_MEMBERSHIP.read_bytes()).splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        # Version 2 has one tree and names no controller. Version 1 has a tree for each.
        if not controllers or controller in controllers.split(","):
            root, own = _MOUNT / (controllers and controller), Path(path.lstrip("/"))
            yield from (root / each for each in (own, *own.parents))


def core_limits() -> Iterator[int]:
    """Each quota of processor time, in whole cores."""
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # the other version, or no limit
                words = " ".join((group / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0:
                    yield math.ceil(quota / period)


def memory_left() -> Iterator[int]:
    """The bytes that are left under each limit. Cached files do not count, since they give way."""
    for group in _groups("memory"):
        for limit, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            with contextlib.suppress(OSError, ValueError):  # the other version, or no limit
                words = (group / "memory.stat").read_text().split()
                yield int((group / limit).read_text()) - int(words[words.index(used) + 1])
