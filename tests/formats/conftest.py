"""Offer the fixtures that the tests of readers share."""

import warnings

import pytest

import lagjax


@pytest.fixture
def heard(tmp_path):
    """Read a text, bytes or an object. It gives the problem, and the warning if there is one."""

    def read(content, name="in.txt", **options):
        if isinstance(content, str | bytes):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
            content = tmp_path / name
        options = options if options.keys() & {"problem", "k"} else {"max_degree": 2, **options}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem = lagjax.read(content, **options)
        lines = [str(each.message) for each in caught if each.category is UserWarning]
        assert len(lines) <= 1 and "\n" not in "".join(lines)
        return problem, "".join(lines)

    return read


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
