"""The one source of random draws for code that must not hold NumPy arrays itself."""

import numpy as np


def seeded(seed: int) -> np.random.Generator:
    return np.random.default_rng(seed)
