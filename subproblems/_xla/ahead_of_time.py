"""Compile programs ahead of time, and keep them on disk for later processes."""

import hashlib
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any, Literal

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef
from jaxlib.xla_client import Device

from subproblems._xla.wrapping import PyTree
from subproblems.support.clock import compiling

# Compiled CPU programs are kept on disk, so that a later process need not even trace them. JAX's
# persistent cache is keyed by the traced program, and tracing takes a second or more. This store is
# keyed by what decides the trace instead: the source files, the libraries, the processor and the
# arguments' shapes. So it suits only lagjax's own functions. Like JAX's cache it holds machine
# code, and belongs in a private folder.

_thread = threading.local()


@dataclass(frozen=True)
class Store:
    """A store is a folder of compiled programs, for one state of the sources and the machine."""

    folder: Path

    def fetch(
        self, name: str, arguments: PyTree, device: Device, build: Callable[[], Compiled]
    ) -> Compiled:
        """Return the program `name` for these arguments, from the disk or else from `build`."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [(leaf.shape, str(leaf.dtype)) for leaf in leaves]
        mode = _jax_settings(), device.id
        layout = re.sub(r" at 0x\w+", "", str(structure))  # A function stands by its name.
        path = self.folder / f"{_digest([name, shapes, mode, layout, *_types(structure)])}.program"
        with suppress(Exception):  # Whatever is wrong with the file, it is only a cache.
            return _load(path, device)
        _listen()
        _thread.was_cached = False
        program = build()
        # A program that came out of JAX's cache would be saved without its machine code.
        if not _thread.was_cached:
            with suppress(Exception):
                _save(path, program)
        return program


def _jax_settings() -> list[tuple[str, str]]:
    """List the settings that hold in this thread, since any may change a trace or its compilation.

    Those of JAX's own cache cannot, and a command sets them where a Python call does not.
    """
    settings = jax.config.values.items()
    return sorted((name, str(value)) for name, value in settings if "cache" not in name)


def store_in(folder: Path, sources: Iterable[Path], versions: object) -> Store:
    """Return the store below `folder` for this state of the `sources` and the machine."""
    prefixes = "JAX_", "XLA_", "LAGJAX_KERNELS"
    settings = sorted(item for item in os.environ.items() if item[0].startswith(prefixes))
    code = list(map(_code_digest, sources))
    return Store(folder / _digest([versions, sys.version, settings, _processor(), *code]))


def _code_digest(source: Path) -> str:
    """Hash the Python files in a folder. Every command waits for this, so it avoids `pathlib`."""
    digest = hashlib.sha256()
    for folder, below, names in os.walk(source):
        below[:] = sorted(set(below) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith(".py")):
            with open(os.path.join(folder, name), "rb", buffering=0) as file:
                digest.update(file.read() + b"\0")
    return digest.hexdigest()


def _load(path: Path, device: Device) -> Compiled:
    """Load a stored program for this device, after checking that its file is intact."""
    data = path.read_bytes()
    checksum = data[:32]
    data = data[32:]
    if hashlib.sha256(data).digest() != checksum:
        raise ValueError(f"{path} is damaged")
    if b"lapack" in data:
        _prepare_lapack()
    code, takes, gives = pickle.loads(data)
    return deserialize_and_load(code, takes, gives, device.client, [device])


def _save(path: Path, program: Compiled) -> None:
    """Store a program with its checksum. The file appears whole or not at all."""
    data = pickle.dumps(serialize(program))
    with NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(hashlib.sha256(data).digest() + data)
    os.replace(file.name, path)


@cache
def _listen() -> None:
    """Have JAX tell this thread whenever a program comes out of its own cache."""

    def note(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _thread.was_cached = True

    jax.monitoring.register_event_listener(note)


@cache
def _prepare_lapack() -> None:
    """Make JAX find LAPACK's routines, which it does when it first lowers a call to one."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def _types(structure: PyTreeDef) -> Iterable[str]:
    """Yield the full names of a pytree's classes, which its own text abbreviates."""
    if node := structure.node_data():
        yield f"{node[0].__module__}.{node[0].__qualname__}"
    for child in structure.children():
        yield from _types(child)


def _processor() -> str:
    """Name the processor's instruction set, in which nodes that share a folder may differ."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _digest(parts: Iterable[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:32]


# The rest of the file compiles programs.

_CPU_OPTIONS: dict[str, Any] = {
    # Each core runs its own program, so XLA's helper threads would only get in the way.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
# This option saves copies of a loop's state. In JAX 0.10 it can drop one that is needed, in a loop
# that writes at an index and looks the next index up by it. So it is only for programs that steer,
# and never for those that certify.
_FEWER_COPIES = {"xla_cpu_copy_insertion_use_region_analysis": True}


_MOST_PARTS = 32  # XLA splits a program into this many parts by default.

# The effort says how hard XLA works on a program. Each step down compiles sooner.
Effort = Literal["full", "plain", "least"]
_EFFORTS: dict[Effort, dict[str, Any]] = {
    "full": {},
    # The older emitter's vector code is half as fast, which matrix routines do not notice.
    "plain": {"xla_cpu_use_fusion_emitters": False},
    # LLVM's lower level can slow a kernel severalfold, so measure before you choose this.
    "least": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1},
}

_store: Store | None = None


def use_store(store: Store | None) -> None:
    """Set the store that later compilations use, or none."""
    global _store
    _store = store


def executable(
    name: str,
    arguments: PyTree,
    lower: Callable[[], Lowered],
    devices: Sequence[Device],
    *,
    certifies: bool = False,
    effort: Effort = "full",
) -> Compiled:
    """Compile `lower()`, or fetch it from the store.

    `name` and the shapes of `arguments` must settle what `lower` gives.
    """
    on_cpu = devices[0].platform == "cpu"

    def build() -> Compiled:
        """Compile the program, with lagjax's own options if it is for a CPU."""
        if not on_cpu:
            return lower().compile()
        options = _CPU_OPTIONS | ({} if certifies else _FEWER_COPIES)
        options |= {key: value for key, value in _EFFORTS[effort].items() if _is_known(key, value)}
        # XLA compiles the parts of a program side by side, and each part adds to the work.
        options["xla_cpu_parallel_codegen_split_count"] = min(visible_cores(), _MOST_PARTS)
        return lower().compile(options)

    if _store and on_cpu and len(devices) == 1 and _is_all_ours(name, arguments):
        return _store.fetch(name, arguments, devices[0], build)
    return build()


@cache
def _is_known(option: str, value: Any) -> bool:
    """Tell whether this XLA takes an option. That of JAX 0.12 has dropped the older emitter."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def visible_cores() -> int:
    """Return how many cores the process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_all_ours(name: str, arguments: PyTree) -> bool:
    """Tell whether a program holds only lagjax's code, so that it may be stored.

    The store knows no other source, and would take two functions of one name for the same.
    """
    types = list(_types(jax.tree.structure(arguments)))
    is_ours = all(each.startswith(("lagjax.", "subproblems.", "builtins.")) for each in types)
    return is_ours and "<lambda>" not in name and "subproblems.oracles.TracedFunction" not in types


def host_device() -> Device:
    """Return a CPU device, unless JAX has been told to use none."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@contextmanager
def accelerating(device: Device) -> Iterator[None]:
    """Let this thread's functions that are compiled `on_accelerator` run on this device."""
    before = getattr(_thread, "accelerator", None)
    _thread.accelerator = None if device.platform == "cpu" else device
    try:
        yield
    finally:
        _thread.accelerator = before


def compiled(
    function: Callable[..., PyTree],
    *,
    certifies: bool = False,
    on_accelerator: bool = False,
    effort: Effort = "full",
) -> Callable[..., PyTree]:
    """Wrap `function` so that it is compiled off the clock and returns NumPy arrays.

    Its keyword arguments are static.

    It runs on the CPU, beside the host code that waits for it: such functions are long chains of
    small steps, which would stall a GPU. One that is `on_accelerator` runs where the thread's loop
    does. It runs in 64 bits if an argument is float64.
    """
    programs: dict[Hashable, Compiled] = {}
    lock = threading.Lock()

    def call(*arguments: PyTree, **static: Hashable) -> PyTree:
        """Run the program for these shapes, compiled if need be, and return NumPy arrays."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        device = (on_accelerator and getattr(_thread, "accelerator", None)) or host_device()
        key = structure, shapes, tuple(static.items()), device
        wide = any(dtype == np.float64 for _, dtype in shapes)
        with jax.enable_x64(wide), jax.default_device(device):
            if key not in programs:
                with compiling(), lock, jax.default_matmul_precision("highest"):
                    if key not in programs:
                        name = f"{function.__module__}.{function.__qualname__} {static}"
                        lower = partial(jax.jit(partial(function, **static)).lower, *arguments)
                        programs[key] = executable(
                            name, arguments, lower, [device], certifies=certifies, effort=effort
                        )
            return jax.tree.map(np.asarray, programs[key](*arguments))

    return call
