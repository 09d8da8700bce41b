"""Say how many seeded cases a test draws. `LAGJAX_THOROUGH=1` asks for the larger number."""

import os

IS_THOROUGH = os.environ.get("LAGJAX_THOROUGH") == "1"


def sample(usual, thorough):
    return thorough if IS_THOROUGH else usual
