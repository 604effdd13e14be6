"""Dividing by the sizes of fields, of which some may be zero."""

import numpy as np
from numpy.typing import NDArray


def quotient_or_zero(values: NDArray, sizes: NDArray) -> NDArray:
    """Divide finite values by sizes, entry by entry. The result is zero where a size is zero."""
    return values / np.where(sizes, sizes, np.inf)
