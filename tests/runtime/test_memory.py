import os
import sys
from types import SimpleNamespace

import pytest

from skls._runtime import _memory, require_memory

MB = 10**6
V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
MACHINES = {
    "no cgroup": {"proc/meminfo": "MemTotal: 900000 kB\nMemAvailable: 62500 kB"},
    "version 2, limited above": {
        "proc/self/cgroup": "0::/job/step",
        f"{V2}/job/step/memory.max": "max",
        f"{V2}/job/memory.max": 100 * MB,
        f"{V2}/job/memory.stat": f"anon {30 * MB}\nfile {60 * MB}\nshmem {6 * MB}",
        f"{V2}/memory.max": 500 * MB,
    },
    "version 1, nested": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/",
        f"{V1}/job/step/memory.limit_in_bytes": 80 * MB,
        f"{V1}/job/step/memory.stat": f"total_cache {50 * MB}\ntotal_rss {16 * MB}",
        f"{V1}/memory.limit_in_bytes": 2**63 - 4096,
    },
    "version 1, in a container": {
        "proc/self/cgroup": "4:memory:/docker/abc",
        f"{V1}/memory.limit_in_bytes": 64 * MB,
    },
}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    return tmp_path


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_limit_counts(root, machine):
    for name, text in MACHINES[machine].items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    require_memory((2000, 4000), "Use less.")
    with pytest.raises(ValueError, match="0.064 GB of memory is available. Use less"):
        require_memory((2001, 4000), "Use less.")


def test_ulimit_counts_less_what_is_mapped(root, monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {resource.RLIMIT_AS: 100 * MB}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2
    )
    (root / "proc/self").mkdir(parents=True)
    (root / "proc/self/status").write_text("Name:\tpython\nVmSize:\t 1000 kB\n")
    assert _memory.available_bytes() == 100 * MB - 1024_000


def test_windows_is_asked_through_psutil(root, monkeypatch):
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(available=7 * MB))
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    assert _memory.available_bytes() == 7 * MB
