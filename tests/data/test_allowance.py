import os

import pytest

from bayes_oussm.data import allowance

GIB = 2**30


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A machine of 64 cores and 512 GiB, on which this process uses 1 GiB."""

    def make(membership="", groups=None, **slurm):
        files = {f"cgroup/{name}": text for name, text in (groups or {}).items()} | {
            "proc/self/cgroup": membership,
            "proc/self/status": f"Name: python\nVmRSS: {2**20} kB\n",
            "proc/meminfo": f"MemTotal: {2**30} kB\nMemAvailable: {2**29} kB\n",
        }
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        for name, value in slurm.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        return allowance.allowed_cores(), allowance.available_memory() / GIB

    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(allowance, "PROC", tmp_path / "proc")
    monkeypatch.setattr(allowance, "CGROUPS", tmp_path / "cgroup")
    return make


def test_without_limits_the_machine_is_ours(host):
    unlimited = {"cpu.max": "max 100000", "memory.max": "max", "cpu/cpu.cfs_quota_us": -1}
    assert host("0::/", unlimited | {"cpu/cpu.cfs_period_us": 100000}, MEM_PER_NODE=0) == (64, 512)


def test_a_container_sees_its_limits_at_the_root(host):
    assert host("0::/docker/abc", {"cpu.max": "150000 100000\n", "memory.max": 4 * GIB}) == (2, 3)


def test_a_job_is_bound_by_the_groups_above_its_own_and_shares_their_memory(host):
    groups = {
        "slurm/job/cpu.max": "400000 100000",
        "slurm/job/memory.max": 8 * GIB,
        "slurm/job/memory.stat": f"anon {3 * GIB}\nfile {4 * GIB}\n",
        "slurm/job/step/cpu.max": "max 100000",
        "slurm/other/cpu.max": "100000 100000",
    }
    assert host("0::/slurm/job/step", groups) == (4, 5)


def test_version_1_has_a_tree_for_each_controller(host):
    groups = {
        "cpu/a/cpu.cfs_quota_us": 300000,
        "cpu/a/cpu.cfs_period_us": 100000,
        "memory/b/memory.limit_in_bytes": 6 * GIB,
        "memory/b/memory.stat": f"rss 5\ntotal_rss {2 * GIB}\n",
    }
    assert host("4:memory:/b/c\n2:cpu,cpuacct:/a\n0::/", groups) == (3, 4)


@pytest.mark.parametrize(
    ("slurm", "expected"),
    [
        ({"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 16, "MEM_PER_CPU": 2048}, (4, 7)),
        ({"CPUS_ON_NODE": 16, "MEM_PER_NODE": 4096}, (16, 3)),
        ({"CPUS_ON_NODE": 16, "STEP_NUM_TASKS": 16}, (1, 512)),
        ({"CPUS_PER_TASK": 128, "MEM_PER_NODE": "lots"}, (64, 512)),
    ],
)
def test_what_slurm_grants_holds_even_if_it_is_not_enforced(host, slurm, expected):
    assert host(**slurm) == expected
