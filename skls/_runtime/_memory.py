"""Refuse dense arrays that cannot fit, before the system starts to swap."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_ROOT = Path("/")


def available_bytes() -> float:
    """Memory this process can still use, or infinity where the platform does not tell."""
    return max(0, min([math.inf, *_machine(), *_control_groups(), *_resource_limits()]))


def _machine() -> Iterator[int]:
    if hasattr(os, "sysconf"):
        with suppress(OSError, ValueError):
            if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
                yield pages * os.sysconf("SC_PAGE_SIZE")
    else:  # Windows
        with suppress(ImportError, OSError):
            import psutil

            yield psutil.virtual_memory().available
    with suppress(KeyError):
        yield 1024 * _figures(_ROOT / "proc/meminfo")["MemAvailable"]


def _control_groups() -> Iterator[int]:
    """What is left in this process's cgroup, and in each one above it."""
    paths = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= dict.fromkeys(controllers.split(","), path)
    # The page cache is not counted as used, since the system gives it up on demand.
    for controller, limit_file, used in [
        ("", "memory.max", ("anon", "shmem")),
        ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
    ]:
        group = PurePosixPath(paths[controller].lstrip("/"))
        for level in (group, *group.parents):
            folder = _ROOT / "sys/fs/cgroup" / controller / level
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                limit = int((folder / limit_file).read_text())
                usage = _figures(folder / "memory.stat")
                yield limit - sum(usage.get(name, 0) for name in used)


def _resource_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave."""
    try:
        import resource
    except ImportError:  # Windows
        return
    for kind, used in [(resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")]:
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - 1024 * _figures(_ROOT / "proc/self/status").get(used, 0)


def _figures(path: Path) -> dict[str, int]:
    """The lines of a file that give a name and a number; none if it cannot be read."""
    try:
        lines = [line.split() for line in path.read_text(errors="replace").splitlines()]
    except OSError:
        return {}
    return {w[0].rstrip(":"): int(w[1]) for w in lines if len(w) > 1 and w[1].isdecimal()}


def require_memory(shape: tuple[int, ...], remedy: str, copies: int = 1) -> None:
    """Raise a ValueError unless `copies` float64 arrays of `shape` fit in memory."""
    needed = 8 * copies * math.prod(map(int, shape))
    if needed > 2**24 and needed > (available := available_bytes()):
        raise ValueError(
            f"This fit needs a dense {' x '.join(map(str, shape))} array, {needed / 1e9:.3g} GB "
            f"with its work space, but {available / 1e9:.3g} GB of memory is available. {remedy}"
        )
