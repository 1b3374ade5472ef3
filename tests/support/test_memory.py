import ctypes
import os
import struct
from types import SimpleNamespace

import pytest
import scipy.sparse

import einop
from einop._support import memory

GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine of 64 GiB with no ulimit, and a function that writes its /proc and /sys."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "resource", None)
    sizes = {"SC_PHYS_PAGES": 64, "SC_PAGE_SIZE": GIB}
    monkeypatch.setattr(os, "sysconf", sizes.get, raising=False)

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    memory._cgroup_bytes.cache_clear()
    yield write
    memory._cgroup_bytes.cache_clear()


V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("groups", "files", "gibibytes"),
    [
        ("", {}, 64),
        ("0::/", {V2: "max"}, 64),
        ("0::/", {V2: 8 * GIB}, 8),
        ("0::/jobs/a:1", {f"jobs/a:1/{V2}": 4 * GIB, f"jobs/b/{V2}": GIB}, 4),
        ("0::/jobs/a", {f"jobs/a/{V2}": "max", f"jobs/{V2}": 6 * GIB}, 6),
        ("5:cpu:/b\n4:memory:/a\n0::/", {f"memory/a/{V1}": 2 * GIB, f"memory/b/{V1}": GIB}, 2),
        ("4:hugetlb,memory:/docker/unseen", {f"memory/{V1}": 2 * GIB}, 2),
        ("4:memory:/", {f"memory/{V1}": 2**63 - 4096}, 64),
    ],
)
def test_the_limit_heeds_the_processes_own_cgroup(machine, groups, files, gibibytes):
    machine({"proc/cgroup": groups, **files})
    assert memory.limit() == gibibytes * GIB // 2


def test_the_limit_on_windows(machine, monkeypatch):
    def status(pointer):
        assert ctypes.string_at(pointer, 4) == struct.pack("I", 64)
        ctypes.memmove(pointer, struct.pack("IIQ", 64, 0, 6 * GIB), 16)

    monkeypatch.delattr(os, "sysconf")
    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    assert memory.limit() == 3 * GIB


@pytest.mark.skipif(not memory._PROCESS.exists(), reason="needs Linux")
@pytest.mark.parametrize(("name", "line"), [("RLIMIT_AS", "VmSize:"), ("RLIMIT_DATA", "VmData:")])
def test_the_limit_heeds_ulimit(name, line):
    import resource

    A = einop.EinsteinOperator(scipy.sparse.identity(12000))
    used = 1024 * int((memory._PROCESS / "status").read_text().split(line)[1].split()[0])
    before = resource.getrlimit(getattr(resource, name))
    resource.setrlimit(getattr(resource, name), (used + GIB, before[1]))
    try:
        assert memory.limit() == pytest.approx(GIB / 2, rel=0.05)
        with pytest.raises(ValueError, match=r"needs 1\.2 GB of memory and the limit is \d+ MB"):
            A.to_dense()
    finally:
        resource.setrlimit(getattr(resource, name), before)


def test_a_size_past_every_float_is_refused_too():
    with pytest.raises(ValueError, match="too large"):
        memory.require(10**400, "this", "do less")
