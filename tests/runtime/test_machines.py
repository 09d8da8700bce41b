"""Test clocks, cores, memory and files, as containers, GPUs and network disks have them."""

import os
import stat
import types
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lagjax
from lagjax._runtime import devices
from lagjax._runtime.devices import Machine
from subproblems import psd_cone
from subproblems._xla import ahead_of_time
from subproblems.scip.lp import CuttingPlanes

TRIANGLE = lagjax.DegreeTree([(0, 1), (1, 2), (0, 2)], [1, 2, 4], 2)


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, np.inf),
        ("0::/job/step", {"job/cpu.max": "200000 100000", "job/step/cpu.max": "max 100000"}, 2),
        (
            "4:cpu,cpuacct:/docker/a",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
        ("3:memory:/other", {"other/cpu.max": "100000 100000"}, np.inf),
        ("nonsense", {}, np.inf),
    ],
)
def test_a_containers_quota(group, files, cores, tmp_path):
    texts = {"proc/self/cgroup": group} | {f"sys/fs/cgroup/{name}": files[name] for name in files}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert devices.cpu_quota(tmp_path) == cores


def test_the_default_threads_keep_to_the_quota(monkeypatch):
    monkeypatch.setattr(devices, "cpu_quota", lambda: 0.5)
    assert devices.machine(None, None, None).threads == 1


def test_a_large_card_does_not_size_the_hosts_memory(monkeypatch):
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 80 << 30})
    monkeypatch.setattr(jax, "local_devices", lambda: [card] * 4)
    machine = devices.machine(None, None, None)
    assert (machine.memory, machine.device_memory) == (2 << 30, 160 << 30)


def test_the_lp_reads_the_wall_clock():
    from pyscipopt import SCIP_LPPARAM

    assert CuttingPlanes(np.ones(3), 1, 10).lp.getIntParam(SCIP_LPPARAM.TIMING) == 2


def test_the_cone_oracles_multiply_in_full_precision_on_a_gpu():
    def both(matrix, normal):
        basis = psd_cone.eigenbasis(matrix, normal)
        last = psd_cone.Subspace(jnp.eye(30, 40), normal, jnp.float32(1))
        tracked = psd_cone.tracked_positive_part(matrix, normal, last)
        return tracked, psd_cone.linearised_positive_part(matrix, normal, basis)

    traced = jax.jit(both).trace(jnp.eye(40), jnp.ones(40))
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path):
    private, linked, twin, pointer = (tmp_path / f"{name}.json" for name in "abcd")
    private.touch(0o600)
    pointer.symlink_to(private)
    linked.touch()
    os.link(linked, twin)
    for path in pointer, linked:
        lagjax.write(TRIANGLE, path)
    assert stat.S_IMODE(private.stat().st_mode) == 0o600 and pointer.is_symlink()
    assert lagjax.read(twin).num_edges == lagjax.read(private).num_edges == 3


def test_an_open_descriptor_is_written_and_not_replaced(tmp_path):
    with (tmp_path / "log").open("w") as log:
        print("before", file=log, flush=True)
        lagjax.solve(TRIANGLE).save(f"/dev/fd/{log.fileno()}")
        print("after", file=log)
    before, saved, after = (tmp_path / "log").read_text().splitlines()
    assert (before, after) == ("before", "after") and "lagjax-solution" in saved


def test_a_locked_proof_is_used_only_through_its_lock(tmp_path, monkeypatch):
    """A file on SMB would refuse any other descriptor."""
    opened = []
    usual = type(tmp_path).open

    def noting(path, *arguments, **options):
        assert not (path.suffix == ".steps" and any(not each.closed for each in opened))
        file = usual(path, *arguments, **options)
        opened.extend([file] * (path.suffix == ".steps"))
        return file

    monkeypatch.setattr(type(tmp_path), "open", noting)
    for _ in range(2):
        result = lagjax.solve(TRIANGLE, checkpoint=tmp_path / "search", certificate=True)
        assert result.status == "optimal" and opened


def test_optax_rules_run_or_say_why_not():
    problem = lagjax.generate("hamiltonian", 12)
    assert "evaluates the objective" in lagjax.bound(problem, rule="lbfgs", iterations=5).message
    noisy = lagjax.rules.Optax("noisy_sgd", key=0)
    assert lagjax.bound(problem, rule=noisy, iterations=5).status == "iteration_limit"


def test_an_accelerator_gets_two_workers_and_rounds_of_its_size():
    card, core = (
        Machine((SimpleNamespace(platform=kind),), 8, 1e9, 1e9) for kind in ("gpu", "cpu")
    )
    assert (card.workers, core.workers) == (2, 8)
    assert card.round_size / card.workers > 4 * core.round_size / core.workers
    assert card.layout(card.round_size, 1000, shared=True).width == card.round_size / 2


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setitem(ahead_of_time._EFFORTS, "least", {"xla_cpu_no_such_emitter": False})
    doubled = ahead_of_time.compiled(lambda values: 2 * values, effort="least")
    assert doubled(np.ones(3, np.float32)).tolist() == [2, 2, 2]
