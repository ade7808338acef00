"""The disk margin of a loop, broken at each actuator in turn."""

import numpy as np
from scipy.linalg import schur

from ..identification.observables import Dictionary
from ..numerics import Array
from .problem import Problem

_LARGEST = 1e3


def disk_margins(nominal: Problem, d: Dictionary, S: Array) -> Array:
    """Return ``1 / max |S - 1/2|`` for each input, where S is the sensitivity.

    A push at an actuator reaches the plant's rows, now and through their past commands, and
    not the history that the controller keeps.
    """
    scaled = nominal.normalised()
    S, problem = S / scaled.gain, scaled.problem
    T, Q = schur(problem.closed(S)[0][0], output="complex")
    entries = np.zeros((d.delays + 1, problem.size, d.p))
    entries[0, d.fitted] = problem.B[0, d.fitted]
    for age, first in enumerate(range(d.past_inputs, d.depth, d.p), 1):
        units = problem.B[0, d.past_inputs : d.past_inputs + d.p].diagonal()
        for older in range(d.past_inputs + d.p, first + 1, d.p):
            units = units * problem.A[0, older : older + d.p, older - d.p : older].diagonal()
        entries[age, d.fitted] = problem.A[0, d.fitted, first : first + d.p] * units
    entries, outputs = Q.conj().T @ entries, S @ Q

    def balanced(angles: Array) -> Array:
        z = np.exp(1j * angles)
        x = np.tensordot(entries, z[None] ** -np.arange(len(entries))[:, None], (0, 0))
        for row in reversed(range(len(T))):
            x[row] = (x[row] + np.tensordot(T[row, row + 1 :], x[row + 1 :], 1)) / (z - T[row, row])
        return np.asarray(np.abs(0.5 + np.einsum("ij,jik->ik", outputs, x)))

    angles = np.unique([0, *np.geomspace(1e-5, np.pi, 600), *np.abs(np.angle(T.diagonal()))])
    peaks = np.full(d.p, 1 / _LARGEST)
    for _ in range(3):
        peaks = np.maximum(peaks, (values := balanced(angles)).max(axis=1))
        peak = int(values.max(axis=0).argmax())
        ends = angles[max(peak - 1, 0)], angles[min(peak + 1, len(angles) - 1)]
        angles = np.unique([*np.linspace(*ends, 20), angles[peak]])
    return np.asarray(1 / peaks)
