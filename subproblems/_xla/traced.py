"""Names for the arrays of compiled code that say their shapes. Sizes include the padding."""

from typing import Annotated, Any, TypeAlias, TypeVar, cast

import numpy as np
from jax import Array
from jax.typing import ArrayLike

Scalar: TypeAlias = Annotated[Array, "no axes"]
EdgeArray: TypeAlias = Annotated[Array, "m: an entry for each edge"]
VertexArray: TypeAlias = Annotated[Array, "n: an entry for each vertex"]
PairArray: TypeAlias = Annotated[Array, "m × m: an entry for each two edges"]
DualArray: TypeAlias = Annotated[Array, "in the shape of the multipliers"]
PyTree: TypeAlias = Any  # of any structure
Held = TypeVar("Held", Array, np.ndarray)  # on the device or on the host


def leaf(array: ArrayLike) -> Array:
    """`array` as it is. Compiled code takes NumPy's arrays for JAX's, and faster."""
    return cast(Array, array)
