"""How much more memory this process can take."""

from collections.abc import Iterator
from pathlib import Path

import psutil

MEMBERSHIP = Path("/proc/self/cgroup")
CONTROL_GROUPS = Path("/sys/fs/cgroup")
# By the controller's name in MEMBERSHIP (none in version 2): the limit, the use, and the files' share of that use.
_ACCOUNTS = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}


def free_memory() -> float:
    """The least, in bytes, of what the machine, ``ulimit`` and a container or batch job leave."""
    return max(0, min([psutil.virtual_memory().available, *_under_ulimit(), *_in_control_groups()]))


def _under_ulimit() -> Iterator[int]:
    if not hasattr(psutil, "RLIMIT_AS"):  # macOS and Windows enforce no such limit
        return
    process = psutil.Process()
    for resource, used in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        limit = process.rlimit(resource)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - getattr(process.memory_info(), used)


def _in_control_groups() -> Iterator[int]:
    """What is left in the process's group and in each group above it."""
    try:
        memberships = [line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controller, path in memberships:
        if controller not in _ACCOUNTS:
            continue
        limit, use, cached = _ACCOUNTS[controller]
        group = Path(path.lstrip("/"))
        for folder in (CONTROL_GROUPS / controller / level for level in (group, *group.parents)):
            try:
                left = int((folder / limit).read_text()) - int((folder / use).read_text())
                counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            except (OSError, ValueError):  # a container does not see its parents, and no limit reads "max"
                continue
            yield left + sum(int(counts.get(name, 0)) for name in cached)  # cached files give way
