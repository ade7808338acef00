"""Algorithm 1 of the paper: a polytope over the entries that vary most between models."""

from collections.abc import Sequence

import numpy as np

from ..numerics import Array


def threshold_vertices(models: Array, h: int, columns: Sequence[int]) -> Array:
    """Return the vertices of the box over the `h` entries that vary most; the rest are means.

    Parameters
    ----------
    models : (models, rows, columns) array
        Each model's ``[A B B_w]``.
    h : int
        How many entries vary: at most as many as `columns` hold.
    columns : sequence of int
        The columns whose entries compete.

    Examples
    --------
    >>> threshold_vertices(np.array([[[1.0, 0.0]], [[3.0, 1.0]]]), 1, [0, 1])[:, 0].tolist()
    [[3.0, 0.5], [1.0, 0.5]]
    """
    low, high = models.min(axis=0), models.max(axis=0)
    spread = (high - low)[:, columns]
    vertices = models.mean(axis=0)[None]
    for rank in np.argsort(-spread, axis=None, kind="stable")[:h]:
        row, column = rank // len(columns), columns[rank % len(columns)]
        upper, lower = vertices.copy(), vertices.copy()
        upper[:, row, column], lower[:, row, column] = high[row, column], low[row, column]
        vertices = np.concatenate([upper, lower])
    return vertices
