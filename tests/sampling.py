"""Say which cases a test runs. `LAGJAX_THOROUGH=1` asks for all of them.

Most of a test's time is compilation, and each method, oracle or size compiles a program of its
own. So the usual run makes every kind of check on a few cases, and the thorough run on all.
"""

import os

import pytest

IS_THOROUGH = os.environ.get("LAGJAX_THOROUGH") == "1"


def sample(usual, thorough):
    """Return the first argument in a usual run, and the second in a thorough one."""
    return thorough if IS_THOROUGH else usual


def usually(*ids):
    """Mark the cases of a parametrised test that the usual run keeps, by pytest's ids for them."""
    return pytest.mark.usually(ids)


# This marks a slow test of a kind that the usual run also checks in a quicker one.
only_thorough = usually()


def is_usual(item):
    """Tell whether the usual run keeps this case of a test."""
    mark = item.get_closest_marker("usually")
    if mark is None:
        return True
    return hasattr(item, "callspec") and item.callspec.id in mark.args[0]
