"""The phases of a tuning. Each has a limit of time, and each way out keeps the data."""

import math
from collections.abc import Callable, Iterator
from enum import Enum
from typing import Any

import numpy as np

from ..control.excitation import simple_gain
from ..control.monitor import Monitor
from ..control.recorder import Recorder
from ..control.references import SetPoint, Trajectory
from ..control.regulator import Regulator
from ..control.supervisor import Supervisor
from ..data.samples import TUNING, Chunk
from ..errors import KoopmanError, TuningError
from ..law.law import Law
from ..law.limits import Limits
from ..numerics import Array, spectral_radius
from ..options import per_signal
from .designers import Designer
from .headroom import Headroom
from .probing import Doublets, Probe
from .trial import TrialMove


class Phase(Enum):
    """Each value is the phase's name, and its limit: so many seconds, and so many steps more."""

    CHECKING = "checking the wiring", 8, 10
    LISTENING = "listening to the noise", 5, 200
    EXCITING = "exciting", 5, 4000
    DESIGNING = "designing", 180, 0
    EXPLORING = "exploring the working range", 30, 20_000
    TRYING = "trying the controller", 30, 30_000
    PASSED = "passed", math.inf, 0
    FAILED = "failed", math.inf, 0

    def __str__(self) -> str:
        return str(self.value[0])


_QUIET = 50
"""Steps in which the noise is measured."""
_REACHES = (0.35, 0.7)
"""The share of the way to the limits that each round of exploring covers,"""
_TRIALS = (0.15, -0.15, 0.6, -0.6, 0.0)
"""and the trial's set-points."""
_EXPLORED, _MOVES = 900, 6
"""The least steps, and moves, in a round."""
_TURN_BACK, _STOP = 0.8, 0.95
"""At these shares of the way to a limit an exploring move turns back, and a tuning stops."""
_OPEN_LOOP_STOP = 0.7
_DRIFTING, _FALLING = 0.999, 1.02
"""Past these factors a step, a plant does not come to rest by itself, and falls."""
_SLOW = 3.0
"""An exploring move across a state's whole range would take this many times a usual one."""
_DITHER, _SHAKE, _DITHER_HOLDS = 0.15, 0.12, (1, 2, 3, 5)
"""The excitation on top of the loop while exploring: its most, over the room in `input_limits`;
how far it may shake the plant, over that in `state_limits`; and its steps at one value."""

Script = Iterator[None]
"""Yields once for each step of the loop."""


class Tuning:
    """One run of the sequence. The supervisor asks for each `command`, then has it `observe`."""

    def __init__(
        self, supervisor: Supervisor, designer: Designer, wiring: Callable[[], str], holding: bool
    ) -> None:
        options, regulator = supervisor.options, supervisor.regulator
        assert options.dt
        self._supervisor, self._options, self._dt = supervisor, options, options.dt
        self._designer, self._wiring, self._inputs = (
            designer,
            wiring,
            supervisor.signals.input_names,
        )
        self.before = regulator.law if regulator else None
        """The law to go back to."""
        self.holding = holding
        """Whether that law was controlling, so that the plant must not be let go."""
        needed = (
            holding
            or options.excite_closed_loop
            or (regulator and _radius(regulator.law) > _DRIFTING)
        )
        self._regulator = regulator if needed and (holding or not options.excitation_gain) else None
        self.phase, self.progress, self.reason = Phase.CHECKING, 0.0, ""
        self._deadline: float | None = None
        self.recorder = Recorder(TUNING)
        self.chunks: list[Chunk] = []
        self.trials: list[TrialMove] = []
        self._rng = np.random.default_rng(options.seed)
        self._added: Array = np.zeros(len(self._inputs))
        self._headroom: Headroom | None = None
        self._script = self._run()

    @property
    def moves(self) -> bool:
        """Whether commands are sent."""
        return self.holding or self.phase is not Phase.CHECKING

    @property
    def records(self) -> bool:
        """Whether the samples are kept."""
        return self.phase in (Phase.EXCITING, Phase.EXPLORING, Phase.TRYING)

    @property
    def closed_loop(self) -> bool:
        """Whether a law holds the plant."""
        return self._regulator is not None

    @property
    def passed(self) -> bool:
        """Whether the new law has passed its trial."""
        return self.phase is Phase.PASSED

    @property
    def law(self) -> Law | None:
        """The law to leave in force."""
        return self._regulator.law.as_tuned() if self.passed and self._regulator else self.before

    def _enter(self, phase: Phase) -> None:
        self.phase, self.progress, self._deadline = phase, 0.0, None
        self._added = np.zeros(len(self._inputs))
        self.recorder.interrupt()
        self.flush()

    def flush(self) -> None:
        """Move the recorder's samples to `chunks`."""
        if self.recorder.waiting:
            names = self._supervisor.signals.names, self._inputs
            self.chunks.append(self.recorder.take(self._dt, *names, more=True))

    def end(self, reason: str) -> None:
        """Close the run; unless it has passed, it fails for this reason."""
        if not self.passed:
            self.reason = f"{reason.removeprefix('tuning failed: ')} (while {self.phase})"
            self._enter(Phase.FAILED)

    def poll(self, now: float) -> None:
        """Check the wiring and the time, whether or not measurements come; raise to stop."""
        _, seconds, steps = self.phase.value
        if self._deadline is None:
            self._deadline = now + seconds + steps * self._dt
        overdue, trouble = now > self._deadline, self._wiring()
        if self.phase is not Phase.CHECKING:
            if trouble or overdue:
                raise TuningError(trouble or f"no end after {seconds + steps * self._dt:.0f} s")
        elif not trouble and self._supervisor.measured is not None:
            self._prepare(self._supervisor.measured)
            self._enter(Phase.LISTENING)
        elif overdue:
            raise TuningError(trouble or "no good measurement has come")

    def _prepare(self, x: Array) -> None:
        options, n, p = self._options, len(self._supervisor.signals.names), len(self._inputs)
        if beyond := self._supervisor.signals.beyond(x):
            raise TuningError(f"{beyond}. Move the plant inside them first")
        try:
            self._limits, self._gain = Limits.of(options, n, p), simple_gain(options, n, p)
            rest = options.operating_input or options.safe_command or [0.0]
            self._rest = np.array(per_signal("operating_input", rest, p))
        except KoopmanError as error:
            raise TuningError(str(error)) from None

    def command(self, x: Array, angles: tuple[int, ...]) -> Array:
        """Return the next input; in closed loop, what is added to the law's."""
        if self._regulator:
            return self._added
        return self._rest + (self._gain(x, angles) if self._gain else 0.0) + self._added

    def observe(self, x: Array, u: Array, monitor: Monitor | None) -> None:
        """Note a step, and go on with the sequence; raise to stop."""
        if self.phase is Phase.CHECKING:
            return
        self._x, self._u = x, u
        if headroom := self._headroom:
            headroom.observe(x)
            name = self._supervisor.signals.names[headroom.worst]
            if not self._regulator and headroom.used > _OPEN_LOOP_STOP:
                raise TuningError(
                    f"{name} runs away towards its limit, though the excitation backed off. An "
                    "unstable or drifting plant needs an excitation_gain that holds it"
                )
            if headroom.used > _STOP:
                raise TuningError(
                    f"{name} came close to its limit. Set a longer response_time, or widen "
                    "state_limits"
                )
        if self._regulator and monitor and monitor.oscillating and self.phase is not Phase.EXCITING:
            raise TuningError(
                "the loop oscillates. Raise gain_margin and delay_margin, or set a longer "
                "response_time"
            )
        next(self._script, None)

    def _run(self) -> Script:
        headroom = yield from self._listen()
        probe = yield from self._excite(headroom)
        for reach in _REACHES:
            if not self._covers(headroom, reach):
                regulator = yield from self._design(headroom, final=False)
                yield from self._explore(regulator, headroom, reach, probe.amplitudes)
        regulator = yield from self._design(headroom, final=True)
        yield from self._try(regulator, headroom)
        self._enter(Phase.PASSED)

    def _listen(self) -> Any:
        rows: list[Array] = []
        inputs = []
        while len(rows) < _QUIET:
            rows.append(self._x)
            inputs.append(self._u)
            self.progress = len(rows) / _QUIET
            if not self._headroom:  # a plant that is falling must be caught from the first step on
                self._headroom = Headroom(
                    self._limits, self._x, self._coarse_noise(), self._supervisor.signals.angles
                )
            yield
        assert self._headroom
        away = np.array([self._headroom.offset(row) for row in rows])
        noise = np.diff(away, 2, axis=0).std(axis=0) / np.sqrt(6)
        home = self._headroom.home + away[_QUIET // 2 :].mean(axis=0)
        self._held: Array = np.mean(inputs[_QUIET // 2 :], axis=0)
        self._headroom = Headroom(self._limits, home, noise, self._supervisor.signals.angles)
        return self._headroom

    def _coarse_noise(self) -> Array:
        widths = np.ptp(self._limits.states, axis=0)
        return np.where(np.isfinite(widths), 0.002 * widths, 0.0)

    def _excite(self, headroom: Headroom) -> Any:
        self._enter(Phase.EXCITING)
        below, above = np.abs(self._limits.inputs - self._held)
        # An input that rests at a limit, as a heater's does, swings on one side of its rest.
        lift = np.where(np.minimum(below, above) < 0.1 * (below + above), np.sign(above - below), 0)
        reach = np.where(lift, np.maximum(below, above) / 2, np.minimum(below, above))
        probe = Probe(self._rng, reach, lift, self._inputs, bool(self._regulator or self._gain))
        while probe.progress < 1:
            self._added, self.progress = probe.next(), probe.progress
            yield
            probe.observe(headroom, self._x, self._u)
        self._lifted = lift * probe.amplitudes
        return probe

    def _recorded(self, headroom: Headroom) -> Array:
        self.flush()
        return np.array([headroom.offset(x) for c in self.chunks for p in c.pieces for x in p.x])

    def _covers(self, headroom: Headroom, reach: float) -> bool:
        """Tell whether the data is plenty, and has come that far in every bounded state."""
        x = self._recorded(headroom)
        shares = np.array([x.min(axis=0), x.max(axis=0)]) / headroom.ways
        return len(x) > 2000 and bool((shares[np.isfinite(headroom.ways)] > reach).all())

    def _design(self, headroom: Headroom, final: bool) -> Any:
        self._enter(Phase.DESIGNING)
        known: dict[str, Any] = {}
        if self._options.operating_point is None:
            known["operating_point"] = self._operating_point(headroom).tolist()
        if not self._regulator:
            self._added = self._lifted
        self._designer.submit(self.chunks, known, final)
        while True:
            try:
                if law := self._designer.result():
                    self._regulator = self._supervisor.install(law)
                    break
            except KoopmanError as error:
                raise TuningError(f"no controller: {error}") from None
            yield
        assert self._regulator
        self._regulator.motion.stop()
        yield
        return self._regulator

    def _operating_point(self, headroom: Headroom) -> Array:
        """Return where the plant rested; or the data's middle, if that is its range's edge."""
        if self._lifted.any():
            return headroom.home + np.median(self._recorded(headroom), axis=0)
        return np.where(np.abs(headroom.home) < 3 * headroom.noise, 0.0, headroom.home)

    def _range(self, regulator: Regulator, headroom: Headroom) -> tuple[list[int], Array]:
        """Return the states that can be held anywhere, and the two ends of their range."""
        law, setup = regulator.law, regulator.law.setup
        held = setup.held
        if not held:
            raise TuningError("no constant input moves any state to another rest; check `state`")
        wide = np.outer([-4, 4], setup.spans[: law.dictionary.n])
        return held, (headroom.home + np.where(np.isfinite(headroom.ways), headroom.ways, wide))[
            :, held
        ]

    def _target(self, regulator: Regulator, headroom: Headroom, shares: Array) -> SetPoint:
        """Return the set-point at signed shares of the way from operating point to limits."""
        (held, ends), target = self._range(regulator, headroom), regulator.law.dictionary.x0.copy()
        target[held] += np.abs(shares) * (np.where(shares > 0, ends[1], ends[0]) - target[held])
        return SetPoint(target, held)

    def _explore(
        self, regulator: Regulator, headroom: Headroom, reach: float, amplitudes: Array
    ) -> Script:
        self._enter(Phase.EXPLORING)
        held, ends = self._range(regulator, headroom)
        motion, count = regulator.motion, len(held)
        pace = max(30.0, 2 * regulator.law.setup.periods)
        moves = max(_MOVES, round(_EXPLORED / (1.5 * pace)))
        most = _DITHER * np.ptp(self._limits.inputs, axis=0) / 2
        dither, size = Doublets(self._rng, len(most), _DITHER_HOLDS), np.minimum(amplitudes, most)
        corners, scale = _corners(self._rng, count), 1.0

        def go(goal: SetPoint, steps: float) -> None:
            # A path for some states leaves the others to the model, and a thin one lets them fall.
            if _radius(regulator.law) > _FALLING:
                motion.aim(goal)
            else:
                motion.follow(_smooth_move(goal, steps * self._dt))

        for move in range(moves + 1):
            # Ever further and faster, each state to and fro; then back to the start.
            signs = next(corners)
            growth = min(1.0, 0.5 + move / moves) * (move < moves)
            goal = self._target(
                regulator,
                headroom,
                scale * reach * growth * signs * self._rng.uniform(0.6, 1, count),
            )
            way = np.abs(goal.target - self._x)[held] / np.ptp(ends, axis=0)
            steps = pace * max(1.5 - 0.75 * move / moves, _SLOW * way.max()) / scale
            go(goal, steps)
            turned, left = False, int(steps + pace / 2)
            while (left := left - 1) > 0:
                self._added = dither.next(size * (not turned) * (move < moves))
                planned = regulator.planned[: len(self._x)]
                shaken = (
                    headroom.share(headroom.offset(self._x) - headroom.offset(planned)) > _SHAKE
                )
                size = np.clip(
                    size * (0.98 if shaken else 1.003), 0.3 * np.minimum(amplitudes, most), most
                )
                if headroom.heading > _TURN_BACK and not turned:
                    turned, scale, size, left = True, 0.8 * scale, 0.7 * size, int(2 * pace)
                    go(self._target(regulator, headroom, np.zeros(count)), pace)
                self.progress = move / (moves + 1)
                yield

    def _try(self, regulator: Regulator, headroom: Headroom) -> Script:
        self._enter(Phase.TRYING)
        held, ends = self._range(regulator, headroom)
        law, turns = regulator.law, (-1.0) ** np.arange(len(held))
        before = self._target(regulator, headroom, np.zeros(len(held)))
        regulator.motion.aim(before)
        for _ in range(int(4 * law.setup.periods)):
            yield
        least = np.maximum(0.1 * np.ptp(ends, axis=0), 25 * headroom.noise[held])
        for number, share in enumerate(_TRIALS):
            goal = self._target(regulator, headroom, share * turns)
            goal.target[held] = np.clip(goal.target[held], *law.region[:, held])
            step = goal.target[held] - before.target[held]
            self.trials.append(move := TrialMove(regulator, goal, np.maximum(np.abs(step), least)))
            self.progress, before = number / len(_TRIALS), goal
            yield
            while not move.observe(self._x, self._u):
                yield


def _corners(rng: np.random.Generator, count: int) -> Iterator[Array]:
    """Yield signs in pairs of opposites, so that each corner of the range has its turn."""
    while True:
        signs = rng.choice([-1.0, 1.0], count)
        for state in rng.permutation(count):
            yield signs.copy()
            yield -signs
            signs[state] *= -1


def _smooth_move(goal: SetPoint, seconds: float) -> Trajectory:
    knots = np.zeros((1, 3, len(goal.given)))
    knots[0, 0] = goal.target[goal.given]
    return Trajectory(np.array([seconds]), knots, goal.given)


def _radius(law: Law) -> float:
    """Return the factor by which the law's own model would grow in a step, without it."""
    return float(spectral_radius(law.dictionary.linearise(law.predictor)[0]))
