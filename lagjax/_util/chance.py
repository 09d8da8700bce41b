"""Provide random draws to code that must not import NumPy itself."""

import numpy as np


def seeded(seed: int) -> np.random.Generator:
    """Return a random generator that starts from this seed."""
    return np.random.default_rng(seed)
