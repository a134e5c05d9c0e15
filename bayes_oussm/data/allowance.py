"""The cores and the memory that this job was given, which on a shared machine are not the machine's."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def allowed_cores() -> int:
    """The least of what the process's affinity, its cgroups' quotas and SLURM allow."""
    bounds = [_affinity(), _slurm_cores()]
    for group in _groups("cpu"):
        quota = _words(group / "cpu.max") or [
            *_words(group / "cpu.cfs_quota_us"),
            *_words(group / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2 and all(map(_positive, quota)):  # No quota reads "max", or -1.
            bounds.append(math.ceil(int(quota[0]) / int(quota[1])))
    return min(filter(None, bounds))


def available_memory() -> float:
    """Bytes left under the tightest of the machine's, the job's and the process's limits."""
    own = _field(PROC / "self/status", "VmRSS:") * 1024
    bounds: list[float] = [_field(PROC / "meminfo", "MemAvailable:") * 1024 or _installed_memory()]
    for group in _groups("memory"):
        # The group's other processes count, but not its cache of files, which gives way.
        keys = "anon", "shmem", "total_rss"
        used = sum(_field(group / "memory.stat", key) for key in keys) or own
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            bounds += [limit - used for limit in map(_positive, _words(group / name)) if limit]
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * max(_slurm_cores(), 1):
        bounds.append(megabytes * 2**20 - own)
    if sys.platform != "win32":
        import resource

        for kind, key in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                bounds.append(cap - _field(PROC / "self/status", key) * 1024)
    return max(min(bounds), 0)


def _affinity() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    from loky import cpu_count  # It knows the affinity on Windows, and how many workers that can wait for.

    return int(cpu_count())


def _installed_memory() -> int:
    import psutil

    return int(psutil.virtual_memory().total)


def _slurm_cores() -> int:
    """Zero outside a job. Not every cluster enforces what it has granted."""
    side_by_side = _slurm("STEP_NUM_TASKS") > 1  # srun gives each task one core by default.
    return _slurm("CPUS_PER_TASK") or int(side_by_side) or _slurm("CPUS_ON_NODE")


def _slurm(name: str) -> int:
    return _positive(os.environ.get(f"SLURM_{name}", ""))


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all above it, in version 2 and in version 1.

    A container may be told its path on the host, and yet see its own group at the root.
    """
    paths = {"": "/", controller: "/"}
    for line in _text(PROC / "self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        paths |= dict.fromkeys(paths.keys() & controllers.split(","), path)
    for mount, path in paths.items():
        own = Path(path.lstrip("/"))
        yield from (CGROUPS / mount / each for each in (own, *own.parents) if ".." not in each.parts)


def _field(path: Path, key: str) -> int:
    """The number after `key` in a file of the kernel's; zero where there is none."""
    words = _words(path)
    return _positive(words[words.index(key) + 1]) if key in words[:-1] else 0


def _positive(word: str) -> int:
    return int(word) if word.isdecimal() else 0


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace")
    return ""
