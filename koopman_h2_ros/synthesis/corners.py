"""Models whose actuators are stronger, weaker or later than in the recording.

Each actuator's gain, and the latency between two whole periods, enter ``(A, B)`` affinely with the
others fixed. So a box of margins is given by its corners.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..identification.observables import Dictionary
from ..law.margins import Margins
from ..numerics import Array
from .problem import Problem


def factors(margins: Margins, p: int) -> Array:
    """Return the factors on the inputs' gains at the corners, one row each."""
    ends = sorted({1 / margins.gain, margins.gain})
    if margins.independent:
        return np.array(list(product(ends, repeat=p)))
    return np.outer(ends, np.ones(p))


def _ages(problem: Problem, d: Dictionary) -> Any:
    """Return the columns of ``[A B]`` that hold the command of each age, one row each."""
    now = range(problem.size, problem.size + d.p)
    hidden = range(problem.seen, problem.size)
    return np.reshape([*now, *range(d.past_inputs, d.depth), *hidden], (-1, d.p))


def with_older_commands(problem: Problem, d: Dictionary, periods: int) -> Problem:
    """Add to the state the commands that a later plant needs, hidden from the gain."""
    hidden, scale = periods * d.p, problem.scale
    if not hidden:
        return problem
    if scale is not None:
        scale = np.append(scale, np.tile(problem.input_scale(), periods))
    wider = replace(
        problem,
        A=np.pad(problem.A, ((0, 0), (0, hidden), (0, hidden))),
        B=np.pad(problem.B, ((0, 0), (0, hidden), (0, 0))),
        Bw=np.pad(problem.Bw, ((0, 0), (0, hidden), (0, 0))),
        Cz=np.pad(problem.Cz, ((0, 0), (0, hidden))),
        scale=scale,
        hidden=hidden,
    )
    models = np.concatenate([wider.A, wider.B], axis=2)
    models[:, np.arange(wider.seen, wider.size), _ages(wider, d)[d.delays : -1].ravel()] = 1.0
    return replace(wider, A=models[:, :, : wider.size], B=models[:, :, wider.size :])


def boxes(problem: Problem, vertex: int, d: Dictionary, margins: Margins) -> list[Problem]:
    """Return the boxes of margins around one vertex: one for each period of latency.

    Only the rows that the plant computes change; the history holds what was commanded.
    """
    gains, ages, size = factors(margins, d.p), _ages(problem, d), problem.size
    model = np.hstack([problem.A[vertex], problem.B[vertex]])
    rows, acting = np.array(d.fitted)[:, None, None], ages[: d.delays + 1]
    spans = [[late, late + 1] for late in range(margins.delay)] or [[0]] * (len(gains) > 1)
    found = []
    for span in spans:
        models = np.tile(model, (len(gains) * len(span), 1, 1))
        for corner, (factor, late) in zip(models, product(gains, span), strict=True):
            corner[rows, acting] = 0.0
            corner[rows, ages[late : late + len(acting)]] = model[rows, acting] * factor
        Bw = np.broadcast_to(problem.Bw[vertex], (len(models), *problem.Bw.shape[1:]))
        box = (2,) * (len(models).bit_length() - 1)
        found.append(replace(problem, A=models[:, :, :size], B=models[:, :, size:], Bw=Bw, box=box))
    return found
