"""Test that true certificates pass the checker, and that no altered one proves too much."""

import io
import json
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lagjax
from lagjax._proofs import archive
from lagjax._proofs.archive import CERTIFICATE
from lagjax._proofs.checker.arithmetic import add_down, total
from tests import oracles
from tests.instances import COSTS, OFFERED, small
from tests.sampling import sample

UNCHECKED = "sec", "forests", "matching"
METHODS = {kind: [name for name in OFFERED[kind] if name not in UNCHECKED] for kind in OFFERED}


@pytest.mark.parametrize(
    ("kind", "method"), [(k, m) for k in METHODS if k != "tree" for m in METHODS[k]]
)
def test_the_checker_confirms_each_bound(kind, method, tmp_path):
    for seed in range(sample(10, 20)):
        problem = small(kind, seed, list(COSTS)[seed % 10], 7, 9 + seed % 4)
        result = lagjax.bound(problem, method, iterations=100, preprocess=seed % 3 > 0)
        result.save_certificate(tmp_path / "c.npz")
        checked = lagjax.verify(problem, tmp_path / "c.npz")
        assert (checked["status"] == "infeasible") == (result.status == "infeasible")
        assert checked["lower_bound"] == result.lower_bound
        assert checked["upper_bound"] == result.upper_bound


@pytest.fixture(scope="module")
def problem():
    return lagjax.generate("zhang1", 20, edges=50, conflicts=90, seed=3)


def forge(path, checksum, **changes):
    """Change a certificate's claims or arrays, and keep its search if it has one."""
    header, arrays = archive.read_archive(path, CERTIFICATE)
    for key, change in changes.items():
        holder = arrays if key in arrays else header
        holder[key] = change(holder[key])
    if checksum:
        del header["checksum"]
        header["checksum"] = archive.checksum(header, arrays)
    if "search" in header:
        arrays["search"] = np.frombuffer(b"".join(archive.stream_chunks(path)), np.uint8)
    np.savez(path, header=json.dumps(header), **arrays)


@pytest.mark.parametrize(
    ("method", "checksum", "changes", "cause"),
    [
        ("cuts", False, {"lower_bound": lambda bound: bound - 1}, "was changed"),
        ("cuts", False, {"format_version": lambda _: 99}, "upgrade lagjax"),
        ("cuts", True, {"lower_bound": lambda bound: bound + 1e-3}, "proves only"),
        ("sdp", True, {"infeasible": lambda _: True}, "proves only"),
        ("sdp", True, {"multipliers": lambda held: held / 2}, "proves only"),
        ("sdp", True, {"multipliers": lambda held: held[:5]}, "do not fit"),
        ("ld", True, {"lower_bound": lambda bound: bound + 0.5}, "proves only"),
        ("conflicts", True, {"multipliers": lambda held: held - 1}, "nonnegative"),
        ("conflicts", True, {"multipliers": lambda held: held * np.nan}, "not finite"),
        (
            "cuts",
            True,
            {"multipliers": lambda held: held * (np.arange(len(held.T)) != 1)},
            "not valid",
        ),
        ("cuts", True, {"steps": lambda steps: np.vstack([[[7, 7]], steps])}, "does not hold"),
    ],
)
def test_a_tampered_certificate_fails(problem, tmp_path, method, checksum, changes, cause):
    lagjax.bound(problem, method, iterations=100).save_certificate(path := tmp_path / "c.npz")
    forge(path, checksum, **changes)
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.verify(problem, path)


def test_other_instances_damage_and_pickles_are_refused(problem, tmp_path):
    lagjax.bound(problem, "cuts", iterations=9).save_certificate(path := tmp_path / "c.npz")
    with pytest.raises(lagjax.InputError, match="another instance"):
        lagjax.verify(lagjax.ConflictTree(problem.edges, problem.weights), path)
    np.savez(pickled := io.BytesIO(), header=np.array([{}], object))
    for content in (path.read_bytes()[:-40], pickled.getvalue(), b""):
        path.write_bytes(content)
        with pytest.raises(lagjax.InputError, match="damaged"):
            lagjax.verify(problem, path)


@pytest.mark.parametrize("method", ["cuts", "sdp"])
def test_a_certificate_is_a_warm_start(problem, tmp_path, method):
    first = lagjax.bound(problem, method, iterations=60)
    first.save_certificate(tmp_path / "c.npz")
    again = lagjax.bound(problem, iterations=1, warm_start=tmp_path / "c.npz")
    assert again.method == method and again.lower_bound == pytest.approx(
        first.lower_bound, rel=1e-4
    )


def test_the_commands_and_campaigns_write_certificates(cli, tmp_path):
    path, saved = "examples/degrees.txt", tmp_path / "proof"
    bound = json.loads(cli("bound", path, "--certificate", saved, "--json").stdout)["lower_bound"]
    assert json.loads(cli("verify", path, saved, "--json").stdout)["lower_bound"] == bound
    assert cli("verify", "examples/conflicts.gcc", saved).returncode == 1
    (tmp_path / "c.toml").write_text(f"certificates = 'c'\ninstances = ['{oracles.EXAMPLES}/deg*']")
    (record,) = lagjax.run(tmp_path / "c.toml")
    assert (
        lagjax.verify(record["path"], tmp_path / "c" / record["certificate"])["lower_bound"]
        == bound
    )


def alterations(held, random):
    """Yield what a faulty solver might write in the place of its multipliers."""
    noise = random.normal(size=held.shape)
    yield from (-held, held / 2, held + 0.5, held + noise, held + 1e17, 1e9 * held, held.T)
    yield from (held[:1], held[..., :1], held.ravel(), held[None], np.array(9.0), held[:0])
    yield from (np.where(noise > 1, wrong, held) for wrong in (np.nan, np.inf, -1, 1e300))
    yield 1e16 * (np.triu(noise) - np.triu(noise).T) if noise.shape == noise.T.shape else noise
    if held.ndim == 2 and len(held):  # Rows get a larger multiplier, limit or membership.
        for limit, members in ((0.5, [0, 1]), (0, [0]), (1, [0, 0]), (1, [0, 1, 2]), (-1, [-1])):
            yield np.array([[50, limit, *members, -1]], float)


@pytest.mark.parametrize(
    ("kind", "method"), [(k, m) for k in METHODS if k != "tree" for m in METHODS[k]]
)
def test_no_altered_certificate_proves_more_than_the_optimum(kind, method, tmp_path):
    path, tried = tmp_path / "c.npz", 0
    for seed, costs in enumerate(["integer", "zero", "mixed", "fractional", "shifted", "tied"]):
        problem = small(kind, seed + 1, costs, 5, 8)
        if (best := oracles.optimum(problem)) is None or tried > sample(100, math.inf):
            continue
        result = lagjax.bound(problem, method, iterations=100, preprocess=False)
        result.save_certificate(path)
        header, _ = archive.read_archive(path, CERTIFICATE)
        del header["checksum"]
        above = float(best) if float(best) > best else math.nextafter(float(best), math.inf)
        honest = np.zeros(1) if result.multipliers is None else result.multipliers
        for multipliers in (None, honest, *alterations(honest, np.random.default_rng(seed))):
            held = {} if multipliers is None else {"multipliers": np.ascontiguousarray(multipliers)}
            for infeasible in (False, True):
                claim = {**header, "lower_bound": above, "upper_bound": None}
                claim["infeasible"] = infeasible
                np.savez(
                    path,
                    header=json.dumps({**claim, "checksum": archive.checksum(claim, held)}),
                    **held,
                )
                with pytest.raises(lagjax.InputError, match="verification failed"):
                    lagjax.verify(problem, path)
                tried += 1
    assert tried > 100


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"lower_bound": lambda _: math.nan}, "neither infeasibility nor"),
        ({"lower_bound": lambda _: "1"}, "neither infeasibility nor"),
        ({"method": lambda _: "degree"}, "no method of mstcc"),
        ({"steps": lambda steps: steps - 99}, "an index in its steps"),
        ({"steps": np.ravel}, "cannot have the shape"),
        ({"solution": lambda tree: tree[1:]}, "not feasible"),
        ({"solution": lambda tree: tree - 50}, "an index in its solution"),
        ({"upper_bound": lambda cost: cost - 1}, "claims a cost"),
    ],
)
def test_every_other_part_is_checked_too(tmp_path, changes, cause):
    problem = lagjax.generate("zhang2", 12, edges=24, conflicts=50)
    lagjax.bound(problem, "cuts", iterations=100).save_certificate(path := tmp_path / "c.npz")
    forge(path, True, **changes)
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.verify(problem, path)


@given(st.lists(st.floats(-1e200, 1e200), min_size=2))
def test_the_checkers_sums_are_exact_or_rounded_down(values):
    assert total(np.array(values)) == sum(map(Fraction, values))
    low = float(add_down(*np.array(values[:2])))
    assert low <= sum(map(Fraction, values[:2])) < math.nextafter(low, math.inf)
