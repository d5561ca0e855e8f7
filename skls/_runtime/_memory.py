"""Refuse dense arrays that cannot fit, before the system starts to swap."""

import math
import os
from contextlib import suppress
from pathlib import Path


def available_bytes() -> float:
    """Memory this process can still use, or infinity where the platform does not tell."""
    limits = [math.inf]
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        kibibytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        limits.append(1024 * int(kibibytes))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(shape: tuple[int, ...], remedy: str, copies: int = 1) -> None:
    """Raise a ValueError unless `copies` float64 arrays of `shape` fit in memory."""
    needed = 8 * copies * math.prod(map(int, shape))
    if needed > 2**24 and needed > (available := available_bytes()):
        raise ValueError(
            f"This fit needs a dense {' x '.join(map(str, shape))} array, {needed / 1e9:.3g} GB "
            f"with its work space, but {available / 1e9:.3g} GB of memory is available. {remedy}"
        )
