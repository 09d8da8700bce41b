"""The command line's store of compiled programs."""

import json

from subproblems._store import store_in


def test_stored_programs_give_the_same_result_without_tracing(cli, tmp_path):
    def run():
        done = cli(
            *("bound", "examples/quadratic.dat", "--method", "sdp", "--iterations", 20, "--json"),
            XDG_CACHE_HOME=str(tmp_path),
            JAX_LOG_COMPILES="1",
        )
        return json.loads(done.stdout)["lower_bound"], "run_chunk" in done.stderr

    bound, traced = run()
    assert bound > 0 and traced
    assert run() == (bound, False)
    for path in tmp_path.rglob("*.program"):
        path.write_bytes(path.read_bytes()[:-100])
    # The program now comes from JAX's cache, and a copy saved from there would not run.
    assert run() == run() == (bound, True)


def test_a_change_to_the_code_or_a_library_opens_another_store(tmp_path):
    def folder(code, version):
        (tmp_path / "module.py").write_text(code)
        return store_in(tmp_path, [tmp_path], {"jax": version}).folder

    assert folder("x = 1", "1") == folder("x = 1", "1")
    assert len({folder("x = 1", "1"), folder("x = 2", "1"), folder("x = 1", "2")}) == 3
