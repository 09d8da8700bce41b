import io
import json

import numpy as np
import pytest

import lagjax
from lagjax._certificates.archive import _checksum, _read
from lagjax._referee.claims import METHODS
from tests import oracles
from tests.instances import COSTS, small


@pytest.mark.parametrize(("kind", "method"), [(k, m) for k in METHODS for m in METHODS[k]])
def test_the_referee_confirms_each_bound(kind, method, tmp_path):
    for seed in range(20):
        problem = small(kind, seed, list(COSTS)[seed % 10], 7, 9 + seed % 4)
        result = lagjax.bound(problem, method, iterations=100, preprocess=seed % 3 > 0)
        result.save_certificate(tmp_path / "c.npz")
        checked = lagjax.verify(problem, tmp_path / "c.npz")
        assert (checked["status"] == "infeasible") == (result.status == "infeasible")
        assert checked["lower_bound"] == (result.lower_bound and pytest.approx(result.lower_bound))
        assert checked["upper_bound"] == result.upper_bound


@pytest.fixture(scope="module")
def problem():
    return lagjax.generate("zhang1", 20, edges=50, conflicts=90, seed=3)


def forge(path, checksum, **changes):
    header, arrays = _read(path)
    for key, change in changes.items():
        holder = arrays if key in arrays else header
        holder[key] = change(holder[key])
    if checksum:
        del header["checksum"]
        header["checksum"] = _checksum(header, arrays)
    np.savez(path, header=json.dumps(header), **arrays)


@pytest.mark.parametrize(
    ("method", "checksum", "changes", "cause"),
    [
        ("cuts", False, {"lower_bound": lambda bound: bound - 1}, "was changed"),
        ("cuts", False, {"format_version": lambda _: 2}, "upgrade lagjax"),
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
