"""How much memory this process may use."""

import contextlib
import math
import os
from pathlib import Path

# Linux limits a container or a job through its control group (cgroup). Each group is a folder
# under the first path, and the second lists the groups that this process is in.
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")

_BYTES_IN_A_SLURM_MEGABYTE = 2**20


def memory_limit() -> float:
    """The least of the machine's, the container's and the SLURM job's memory, in bytes.

    It is infinite if none of them is known.
    """
    return min(_physical_memory(), _cgroup_limit(), _slurm_limit())


def _physical_memory() -> float:
    """The machine's memory in bytes, or infinity on a system without `sysconf`, like Windows."""
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _cgroup_limit() -> float:
    """The lowest limit in bytes that a control group sets on this process, or else infinity."""
    lowest = math.inf
    for group in _own_and_enclosing_cgroups():
        version_2_file = _CGROUPS / group / "memory.max"
        version_1_file = _CGROUPS / "memory" / group / "memory.limit_in_bytes"
        for file in (version_2_file, version_1_file):
            # The file may not exist, or may hold "max" for no limit.
            with contextlib.suppress(OSError, ValueError):
                lowest = min(lowest, int(file.read_text()))
    return lowest


def _own_and_enclosing_cgroups() -> set[Path]:
    """This process's control groups for memory and all those above them, as relative paths."""
    groups = {Path()}
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            # A line is like `4:memory:/job/step` in version 1, and `0::/job/step` in version 2.
            _, controller, path = line.split(":", 2)
            if controller in ("", "memory"):
                group = Path(path.lstrip("/"))
                groups |= {group, *group.parents}
    return groups


def _slurm_limit() -> float:
    """The bytes that SLURM has granted on this node, or infinity outside a SLURM job."""
    megabytes = _environment_number("SLURM_MEM_PER_NODE")
    if not megabytes:
        cpu_count = _environment_number("SLURM_CPUS_ON_NODE") or 1
        megabytes = _environment_number("SLURM_MEM_PER_CPU") * cpu_count
    return megabytes * _BYTES_IN_A_SLURM_MEGABYTE if megabytes else math.inf


def _environment_number(name: str) -> int:
    """The whole number in an environment variable, or 0 if it is unset or holds anything else."""
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else 0
