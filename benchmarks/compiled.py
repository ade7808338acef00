"""An exported controller, compiled, and its Python counterpart under the same calls."""

import ctypes
import re
import subprocess
from contextlib import redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from koopman_h2_ros import Controller, Loop
from koopman_h2_ros.cli.export import _signals
from koopman_h2_ros.cli.main import main
from koopman_h2_ros.control.path import Path as Course
from koopman_h2_ros.export.governed import forecast
from koopman_h2_ros.numerics import Array

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
_REPLAY = r"""
#include <stdio.h>
#include <time.h>
#include "koopman.h"
/* Repeats the calls of a run. For each step it prints the status, the seconds and the command. */
static koopman_state s;
int main(void) {
  koopman_real a[3 * KOOPMAN_STATES], u[KOOPMAN_INPUTS] = {0};
  int call, count;
  double seconds = 0, value;
  koopman_reset(&s);
  while (scanf("%d %d", &call, &count) == 2) {
    struct timespec t0, t1;
    int status = 0;
    for (int i = 0; i < count; i++) a[i] = scanf("%lf", &value) == 1 ? (koopman_real)value : 0;
    clock_gettime(CLOCK_MONOTONIC, &t0);
    if (call == 0) status = koopman_step(&s, a, u);
    if (call == 1) koopman_move_to(&s, a);
    if (call == 2) koopman_track(&s, a, a + KOOPMAN_HELD, a + 2 * KOOPMAN_HELD);
    if (call == 3) koopman_hold(&s);
    clock_gettime(CLOCK_MONOTONIC, &t1);
    seconds += (double)(t1.tv_sec - t0.tv_sec) + 1e-9 * (double)(t1.tv_nsec - t0.tv_nsec);
    if (call) continue;
    printf("%d %g", status, seconds);
    for (int i = 0; i < KOOPMAN_INPUTS; i++) printf(" %.17g", (double)u[i]);
    seconds = puts("") < 0;
  }
  return 0;
}
"""


def export(controller: Controller, folder: Path, *flags: str) -> Path:
    """Write a controller's C into a folder, and return that."""
    controller.save(file := folder / "controller.json")
    with redirect_stdout(StringIO()):
        assert main(["export", str(file), "--out", str(folder), *flags]) == 0
    return folder


def run(folder: Path, *command: str, text: str = "") -> str:
    """Return what a command prints; it must succeed."""
    done = subprocess.run(
        command, cwd=folder, input=text, capture_output=True, text=True, timeout=300
    )
    assert not done.returncode, done.stderr[:3000]
    return done.stdout


@dataclass(frozen=True, eq=False)
class _Present(Course):
    """A reference of which only the present is known, as it is to `koopman_track`."""

    changes: Any = 0.0

    def ahead(self, now: float, offsets: Array) -> Array:
        """The changes count for one step; after that the position is held."""
        return self.at(now + offsets) + self.changes * (now < self.coast_until)


class Original:
    """The Python step, under the calls of the C one, which it notes."""

    def __init__(self, controller: Controller, **options: Any) -> None:
        law = controller._law
        signals = _signals(law, None)
        safe = "hold" if signals.keeps else signals.safe.tolist()
        self.loop = Loop(controller, safe_command=safe, integral=list(law.integral), **options)
        self.loop.enable()
        self._law, self._inner = law, self.loop._supervisor
        self.calls: list[str] = []
        self.commands: list[Array] = []

    def _note(self, call: int, *values: Any) -> None:
        numbers = np.ravel(values).astype(float).tolist()
        self.calls.append(" ".join(map(repr, [call, len(numbers), *numbers])))

    def step(self, x: Array) -> Array:
        """Return the command."""
        self._note(0, x)
        u = self.loop.step(x, len(self.commands) * self._law.dt)
        self.commands.append(self._inner.signals.safe if u is None else u)
        return self.commands[-1]

    def move_to(self, reference: Any) -> None:
        """Take a set-point."""
        self._note(1, reference)
        self.loop.move_to(reference)

    def track(self, *rows: Any) -> None:
        """Take a position, a velocity and an acceleration."""
        self._note(2, *rows)
        law, regulator = self._law, self._inner.regulator
        d, held, motion = law.dictionary, law.setup.held, regulator.motion
        whole = np.array([d.x0, 0 * d.x0, 0 * d.x0])
        whole[:, list(law.integral) or slice(None)] = rows
        whole[0] -= law.limits.turns(whole[0], motion.history.x, d.angles)
        now, changes = len(self.commands) * law.dt, forecast(law).T @ whole[1:, held]
        still = Course.through(np.array([now - law.dt]), whole[None][:, :, held])
        until = now + law.dt / 2 if changes.any() else -np.inf
        self._inner.reference = None
        motion.track(_Present(still.begins, still.origins, still.coefficients, 0, until, changes))
        # The C does not steer ahead while it expects a stream's next values.
        regulator.prepare = lambda: motion.on_trajectory or type(regulator).prepare(regulator)

    def hold(self) -> None:
        """Brake."""
        self._note(3)
        self._inner.reference = None
        self._inner.regulator.motion.stop()


def replay(
    folder: Path, calls: list[str], *flags: str, times: int = 1
) -> tuple[Array, Array, Array]:
    """Return the status, the least seconds and the command of each step, in C."""
    (folder / "replay.c").write_text(_REPLAY)
    run(folder, "cc", "-std=gnu99", *STRICT, *flags, "replay.c", "koopman.c", "-lm", "-o", "replay")
    outputs = [run(folder, "./replay", text="\n".join(calls)) for _ in range(times)]
    rows = np.array([np.loadtxt(StringIO(output), ndmin=2) for output in outputs])
    return rows[0, :, 0], rows[:, :, 1].min(axis=0), rows[0, :, 2:]


class Compiled:
    """The C step as a library, for a closed loop. It has what `Task.score` asks of a controller."""

    def __init__(self, folder: Path, inputs: int, real: Any = np.float64) -> None:
        run(
            folder, "cc", "-std=c99", "-O2", "-shared", "-fPIC", "koopman.c", "-lm", "-o", "step.so"
        )
        header = (folder / "koopman.h").read_text()
        self._given = [int(i) for i in re.search(r"entries of x: (.*)\.", header)[1].split(",")]
        self._library, self._real = ctypes.CDLL(str(folder / "step.so")), real
        self._state, self._u = ctypes.create_string_buffer(2**20), np.zeros(inputs, real)
        self.late = 0.0
        """The field of that name, from the next reset on."""
        self.reset()

    def call(self, function: str, *arrays: Any) -> int:
        """Call one of its functions."""
        kept = [np.ascontiguousarray(each, self._real) for each in arrays]
        return getattr(self._library, f"koopman_{function}")(self._state, *(a.ctypes for a in kept))

    @property
    def payload(self) -> float:
        """The kilograms that it has weighed."""
        read = self._library.koopman_payload
        read.restype = np.ctypeslib.as_ctypes_type(self._real)
        return float(read(self._state))

    def reset(self) -> None:
        """Start again."""
        self.call("reset")
        np.frombuffer(self._state, self._real, 2)[1] = self.late  # it follows detect_stalls

    def step(self, x: Array, reference: Any = None) -> Array:
        """Return the command. A reference is a whole state."""
        if reference is not None:
            self.call("move_to", reference[self._given])
        self.status = self.call("step", x, self._u)
        return self._u.astype(float)
