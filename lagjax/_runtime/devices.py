"""Find the devices, cores and memory that a call may use, and hold the call to them."""

import math
import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxlib.xla_client import Device
from numpy.typing import DTypeLike

from lagjax._runtime.cache import open_store
from lagjax._runtime.programs import LaneLayout
from lagjax._util.errors import InputError, check_count, check_positive, logger, refuse_if_forked
from subproblems.compilation import visible_cores
from subproblems.kernels import on_one_cpu

if TYPE_CHECKING:
    from threadpoolctl import LibController


@dataclass(frozen=True)
class DeviceSettings:
    """Hold the tuned numbers that decide how many runs share a call."""

    # Without a limit from the user, lanes get this many bytes.
    host_memory: int = 2 * 2**30
    # On a CPU, lanes share each operation's overhead but compete for this many bytes of cache.
    cpu_cache: int = 2**20
    # A CPU runs at most this many lanes, if they come first in the arrays.
    cpu_lanes: int = 8
    # If lanes come last, a block has this many; XLA unrolls 64 or fewer into scalar code.
    block_lanes: int = 80
    # The blocks of one call take at most this many bytes.
    block_bytes: int = 2**24
    # One call runs at most this many blocks.
    most_blocks: int = 16
    # One call runs at most this many iterations of each block.
    block_iterations: int = 256
    # An accelerator runs at most this many lanes.
    accelerator_lanes: int = 1024
    # A search takes this many nodes at a time for each worker on a CPU.
    cpu_round: int = 16
    # It takes this many for each worker on an accelerator.
    accelerator_round: int = 128
    # Short runs that take turns share a call in at most this many lanes.
    stack_lanes: int = 128
    # Those lanes take at most this many bytes.
    stack_bytes: int = 2**23


_SETTINGS = DeviceSettings()
_lock = threading.Lock()
_limits: list[int] = []  # These are the limits on threads of the calls in progress.
_usual: list[int] = []  # Each BLAS library had this many threads before the first of those calls.


_VERSION_1 = "cpu.cfs_quota_us", "cpu.cfs_period_us"
_QUOTA_FILES = ("", ("cpu.max",)), ("cpu", _VERSION_1), ("cpu,cpuacct", _VERSION_1)


@dataclass(frozen=True)
class Machine:
    """A machine is the hardware that one call may use.

    It decides how runs are laid out in lanes.
    """

    devices: tuple[Device, ...]
    threads: int
    memory: float  # The host may use this many bytes.
    device_memory: float  # All the lanes in flight may use this many bytes.
    strict: bool = False  # If the user set `memory`, it is a limit and not a guide.
    # The first layout for each program holds for the machine's life, so that later and smaller
    # rounds of a call do not compile again.
    layouts: dict[tuple[Hashable, int, bool], LaneLayout] = field(default_factory=dict)
    least_runs: int = 1  # Lanes are laid out for this many runs, if later rounds will be larger.

    @property
    def workers(self) -> int:
        """Return how many threads run programs at once.

        A program fills one CPU core. Two take turns on an accelerator, so that it never idles. Two
        programs that each span several devices could wait for each other, so there it is one.
        """
        if len(self.devices) > 1:
            return 1
        return self.threads if self._on_cpu else min(self.threads, 2)

    @property
    def round_size(self) -> int:
        """Return how many runs it takes to keep the machine busy."""
        return (
            (_SETTINGS.cpu_round if self._on_cpu else _SETTINGS.accelerator_round)
            * self.workers
            * len(self.devices)
        )

    @property
    def memory_limit(self) -> float:
        """Return the memory that a method must fit, which is unlimited unless that is strict."""
        return self.memory if self.strict else math.inf

    @property
    def _on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def layout(self, runs: int, run_bytes: int, shared: bool) -> LaneLayout:
        """Lay out the lanes for a group of this many runs, with a power of two on each device."""
        runs = max(runs, self.least_runs)
        devices = self.devices[: max(1, min(runs, int(self.device_memory // run_bytes)))]
        sites = self.workers * len(devices)
        most = (
            min(_SETTINGS.cpu_lanes, _SETTINGS.cpu_cache // run_bytes)
            if self._on_cpu
            else _SETTINGS.accelerator_lanes
        )
        fitting = max(1, min(most, int(self.device_memory // (sites * run_bytes))))
        share = -(-runs // sites)
        # An idle lane costs a CPU as much as a busy one, and an accelerator next to nothing.
        useful = max(share // 2, 1) if self._on_cpu else 2 * share - 1
        width = 1 << (min(fitting, useful).bit_length() - 1)
        return LaneLayout(width * len(devices), devices, shared)

    def lanes_last(self, runs: int, run_bytes: int) -> LaneLayout | None:
        """Return a layout with the lanes last, if so many runs of one instance fill them."""
        is_full = 2 * runs >= _SETTINGS.block_lanes * self.workers
        fits = _SETTINGS.block_lanes * run_bytes <= min(
            _SETTINGS.block_bytes, self.memory / self.workers
        )
        if not (is_full and fits and on_one_cpu()):
            return None
        layout = LaneLayout(_SETTINGS.block_lanes, self.devices, shared=True, are_lanes_last=True)
        # With very many runs, the host has more of them to lay out and to certify at once.
        room = min(_SETTINGS.block_bytes, self.memory / (4 * self.workers)) // (
            _SETTINGS.block_lanes * run_bytes
        )
        blocks = 1 << (int(min(_SETTINGS.most_blocks, max(room, 1))).bit_length() - 1)
        if blocks == 1 or runs < 4 * _SETTINGS.block_lanes * self.workers:
            return layout
        return replace(
            layout,
            width=blocks * _SETTINGS.block_lanes,
            blocks=blocks,
            depth=_SETTINGS.block_iterations,
        )

    def widened(self, layout: LaneLayout, runs: int, run_bytes: int) -> LaneLayout:
        """Widen a layout to many blocks of its lanes, so the host handles many runs at once."""
        if not self._on_cpu or len(self.devices) > 1:
            return layout
        fitting = int(min(_SETTINGS.stack_bytes, self.memory / (4 * self.workers)) // run_bytes)
        width = 1 << (min(_SETTINGS.stack_lanes, max(fitting, 1)).bit_length() - 1)
        if width < 4 * layout.width or runs < width * self.workers:
            return layout
        return replace(layout, width=width, blocks=width // layout.width)


def machine(device: str | None, threads: int | None, memory: float | None) -> Machine:
    """Return the hardware that the user asked for, or else all of it. `memory` is in megabytes."""
    check_count("threads", threads)
    check_positive("memory", memory)
    refuse_if_forked()
    open_store()
    devices = _devices(device)
    host = lanes = _SETTINGS.host_memory if memory is None else memory * 2**20
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in devices]
    if memory is None and all(limits):
        lanes = sum(limits) / 2
    threads = threads or usable_cores()
    if threads < visible_cores() and len(devices) == 1 and devices[0].platform == "cpu":
        devices = (cpu_with(threads) or devices[0],)
    return Machine(devices, threads, host, lanes, strict=memory is not None)


def usable_cores() -> int:
    """Count the cores that this process can see and that its quota allows."""
    return int(min(visible_cores(), max(np.ceil(cpu_quota()), 1)))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return the least quota, in cores, of this process's cgroup and those above it.

    See cgroups(7).
    """
    groups = ["0::/"]
    with suppress(OSError, ValueError):
        groups += (root / "proc/self/cgroup").read_text().splitlines()
    quotas = [math.inf]
    # A container may see its own group as the root, so each part of the path is tried.
    paths = [Path(line.split(":", 2)[-1].lstrip("/")) for line in groups if _limits_cpu(line)]
    for group in {each for path in paths for each in (path, *path.parents)}:
        for mount, names in _QUOTA_FILES:
            folder = root / "sys/fs/cgroup" / mount / group
            # A group with no quota has "max" or −1 there.
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                quotas.append(int(quota) / int(period))
    return min(quota for quota in quotas if quota > 0)


def _limits_cpu(line: str) -> bool:
    """Tell whether a line of /proc/self/cgroup concerns the CPU. Version 2 names no controller."""
    return line.count(":") >= 2 and bool({"", "cpu"} & set(line.split(":")[1].split(",")))


def as_dtype(dtype: DTypeLike | None) -> np.dtype | None:
    """Return float32 or float64 as the user asked, or None to choose for each instance."""
    if dtype is None or (isinstance(dtype, str) and dtype == "auto"):
        return None
    for known in (np.dtype(np.float32), np.dtype(np.float64)):
        if dtype == known.name if isinstance(dtype, str) else dtype == known:
            return known
    raise InputError(f"unknown dtype {dtype!r}; choose from auto, float32, float64")


def _devices(name: str | None) -> tuple[Device, ...]:
    """Return all the devices of a platform, such as `gpu`, or one of them, such as `gpu:1`."""
    if name is None:
        return tuple(jax.local_devices())
    platform, _, index = str(name).lower().partition(":")
    try:
        devices = jax.local_devices(backend=platform or "?")
        return (devices[int(index)],) if index else tuple(devices)
    except (RuntimeError, ValueError, IndexError):
        present = ", ".join(f"{device.platform}:{device.id}" for device in jax.local_devices())
        remedy = "; a GPU needs lagjax's `cuda` extra" if platform in ("gpu", "cuda") else ""
        raise InputError(f"there is no device {name!r}; JAX sees {present}{remedy}") from None


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit BLAS to this many threads inside the block.

    BLAS has one setting for the whole process, so calls that overlap get the least of their limits.
    """
    with _lock:
        if not _limits:
            _usual[:] = [library.num_threads or 1 for library in _blas()]
        _limits.append(count)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _limits.remove(count)
            _apply()


def _apply() -> None:
    """Give each BLAS library the least number of threads that a call in progress allows."""
    for library, usual in zip(_blas(), _usual, strict=True):
        if library.num_threads != (allowed := min([usual, *_limits])):
            library.set_num_threads(allowed)


@cache
def _blas() -> list["LibController"]:
    """Return NumPy's BLAS library and SciPy's, which JAX calls for its eigendecompositions."""
    from threadpoolctl import ThreadpoolController

    # Otherwise it will have one thread whenever it loads.
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas").lib_controllers


def cpu_with(threads: int) -> Device | None:
    """Return a CPU device with this many threads, or None if this jaxlib cannot make one."""
    with _lock:
        return _cpu_with(threads)


@cache
def _cpu_with(threads: int) -> Device | None:
    """Start a new CPU client with this many threads, and return its device.

    XLA spreads a large matrix product over its pool of threads, which it sizes as a client starts.
    """
    before = os.environ.get("PJRT_NPROC")
    os.environ["PJRT_NPROC"] = str(threads)
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client()
        return client.local_devices()[0]
    except Exception:
        logger.warning("XLA's threads cannot be limited", exc_info=True)
        return None
    finally:
        del os.environ["PJRT_NPROC"]
        if before is not None:
            os.environ["PJRT_NPROC"] = before
