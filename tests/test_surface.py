"""Test that a program written against a release keeps working."""

import json

import pytest

from tests.conftest import ROOT

RELEASES = sorted((ROOT / "tests/stored").glob("*/surface.json"))


@pytest.fixture(scope="module")
def current(python):
    process = python("-m", "tests.surface")
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def test_every_name_keeps_its_arguments(released, current):
    assert released["names"].keys() <= current["names"].keys()
    for name, old in released["names"].items():
        new = current["names"][name]
        positional = [each for each in old if not each.startswith("*")]
        assert new[: len(positional)] == positional, name
        assert set(old) <= set(new), name
        assert all("=" in each or each == "*, **" for each in set(new) - set(old)), name


@pytest.mark.parametrize("part", ["commands", "keys"])
def test_every_command_flag_and_json_key_stays(part, released, current):
    for name, old in released[part].items():
        assert set(old) <= set(current[part].get(name, ())), name
