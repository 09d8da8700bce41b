"""Name NumPy arrays by their shapes. A model has m variables, and a graph n vertices.

Code that knows its variables to be a graph's edges may say so.
"""

from typing import Annotated, TypeAlias

import numpy as np

Edges: TypeAlias = Annotated[np.ndarray, "m × 2: the ends of each edge"]
Pairs: TypeAlias = Annotated[np.ndarray, "p × 2: indices of two variables"]
PerVariable: TypeAlias = Annotated[np.ndarray, "m: a number for each variable"]
PerEdge: TypeAlias = Annotated[np.ndarray, "m: a number for each edge"]
PerVertex: TypeAlias = Annotated[np.ndarray, "n: a number for each vertex"]
PerPair: TypeAlias = Annotated[np.ndarray, "m × m: an entry for each two variables"]
PerRow: TypeAlias = Annotated[np.ndarray, "a number for each row of a constraint"]
Mask: TypeAlias = Annotated[np.ndarray, "m: a boolean for each variable"]
Indices: TypeAlias = Annotated[np.ndarray, "k: some variables, by index"]
Multipliers: TypeAlias = Annotated[np.ndarray, "in the method's own shape: docs/certificates.md"]
Vector: TypeAlias = Annotated[np.ndarray, "one axis, of any length"]
Matrix: TypeAlias = Annotated[np.ndarray, "two axes, of any lengths"]
