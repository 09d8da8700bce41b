"""Test the store of compiled programs."""

import json
import os

from lagjax._runtime.cache import danger, prune
from subproblems.compilation import store_in
from tests.sampling import only_thorough


@only_thorough
def test_stored_programs_give_the_same_result_without_tracing(cli, tmp_path):
    def run():
        done = cli(
            *("bound", "examples/quadratic.dat", "--method", "sdp", "--iterations", 20, "--json"),
            XDG_CACHE_HOME=str(tmp_path),
            JAX_LOG_COMPILES="1",
        )
        return json.loads(done.stdout)["lower_bound"], "run_blocks" in done.stderr

    bound, traced = run()
    assert bound > 0 and traced
    assert run() == (bound, False)
    for path in tmp_path.rglob("*.program"):
        path.write_bytes(path.read_bytes()[:-100])
    # The program now comes from JAX's cache, and a copy saved from there would not run.
    assert run() == run() == (bound, True)


IN_PYTHON = """
import jax, lagjax
print(lagjax.bound("examples/degrees.txt", iterations=20).lower_bound)
assert jax.config.jax_compilation_cache_dir is None
"""


def test_python_has_the_stored_programs_too_unless_they_are_turned_off(python, tmp_path):
    def run(**variables):
        done = python(
            "-c", IN_PYTHON, XDG_CACHE_HOME=str(tmp_path), JAX_LOG_COMPILES="1", **variables
        )
        assert done.returncode == 0, done.stderr
        return float(done.stdout), "run_blocks" in done.stderr

    bound, traced = run(LAGJAX_CACHE="0")
    assert traced and not any(tmp_path.iterdir())
    assert [run(), run()] == [(bound, True), (bound, False)]


@only_thorough
def test_a_setting_made_in_python_opens_another_program(python, tmp_path):
    def programs(setting):
        code = IN_PYTHON.replace("print(", f"{setting}\nprint(")
        assert python("-c", code, XDG_CACHE_HOME=str(tmp_path)).returncode == 0
        return len(list(tmp_path.rglob("*.program")))

    usual = programs("")
    assert programs("jax.config.update('jax_threefry_partitionable', False)") == 2 * usual > 0


def test_a_change_to_the_code_or_a_library_opens_another_store(tmp_path):
    def folder(code, version):
        (tmp_path / "module.py").write_text(code)
        return store_in(tmp_path, [tmp_path], {"jax": version}).folder

    assert folder("x = 1", "1") == folder("x = 1", "1")
    assert len({folder("x = 1", "1"), folder("x = 2", "1"), folder("x = 1", "2")}) == 3


def test_no_program_is_loaded_from_a_folder_that_others_can_write(cli, tmp_path):
    (tmp_path / "lagjax").mkdir()
    (tmp_path / "lagjax").chmod(0o777)
    done = cli("bound", "examples/degrees.txt", "--iterations", 2, XDG_CACHE_HOME=str(tmp_path))
    assert done.returncode == 0 and "other users can write to" in done.stderr
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_every_way_in_for_another_user_is_noticed(tmp_path, monkeypatch):
    folder = tmp_path / "home/cache"
    folder.mkdir(parents=True)
    (folder / "a.program").touch()
    modes = {folder.parent: 0o755, folder: 0o755, folder / "a.program": 0o644}
    for path, mode in modes.items():
        path.chmod(mode)
    assert danger(folder) is None
    for path, mode in modes.items():
        path.chmod(mode | 0o002)
        assert danger(folder) == f"other users can write to {path}"
        path.chmod(mode)
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert "belongs to another user" in danger(folder)


def test_the_cache_loses_its_oldest_files_first(tmp_path):
    for age, name in enumerate(["new/a", "new/b", "old/c"]):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age,) * 2)
    prune(tmp_path, 150)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "new"]
