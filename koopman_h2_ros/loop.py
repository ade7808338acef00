"""All that the controller node decides, for use without ROS."""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .control.orders import Command
from .control.references import Trajectory
from .control.states import State
from .control.supervisor import Supervisor
from .controller import Controller
from .documents import write_keeping
from .errors import DataError, KoopmanError, OptionError
from .law.files import saved_law
from .numerics import Array
from .options import ControllerOptions
from .options.declaration import number
from .tuning import moveit
from .tuning.designers import BackgroundDesigner, Designer, SimulatedDesigner
from .tuning.joints.sequence import JointTuning
from .tuning.plants import PlantTuning
from .tuning.sequence import Tuning

_LOG = logging.getLogger("koopman_h2_ros")


def _seconds(name: str, value: Any, least: float = -math.inf) -> float:
    if type(value) is float and least < value < 1e18:
        return value
    try:
        return float(number(least)(value))
    except ValueError as error:
        raise OptionError(f"{name} = {value!r:.60} is invalid: {error}") from None


class Loop:
    """Supervises, tunes and runs a controller, on the measurements and the times that you give it.

    Parameters
    ----------
    controller : Controller, optional
        The one to start with.
    work_time : float, optional
        Unset, the designs of a tuning run in another process, as a real plant needs. With a
        number, the time is simulated: a design is made inside `step`, and comes into force that
        many seconds later. The same calls then always give the same commands.
    **options
        Those of the controller node; see docs/options.md.

    Whatever is refused raises a ValueError, and changes nothing.
    """

    def __init__(
        self, controller: Controller | None = None, work_time: float | None = None, **options: Any
    ) -> None:
        parsed, self._given = ControllerOptions.parse(options), options
        self._work_time = None if work_time is None else _seconds("work_time", work_time, 0)
        self._supervisor = Supervisor(parsed)
        self._tuning: Tuning | None = None
        self._designer: Designer | None = None
        """That of a tuning which `tune` started, until it is wound up."""
        self._controller: Controller | None = None
        self._pending: Command = None
        self._now, self._note = 0.0, ""
        self._warn: Callable[[str], object] = _LOG.warning
        if controller is not None:
            self.load(controller)
        elif parsed.controller_file:
            self.load(Controller.load(parsed.controller_file, parsed.observables))
        elif parsed.save_to:
            try:
                if law := saved_law(parsed.save_to, parsed.observables):
                    self.load(Controller(law))
            except KoopmanError as error:
                _LOG.warning("starting without the saved controller: %s", error)
        if parsed.auto_enable:
            self._supervisor.enable(patient=True)

    @property
    def state(self) -> str:
        """The phase, as in the node's diagnostics: "disabled", "controlling", "fault", ..."""
        return self._supervisor.state.value

    @property
    def fault(self) -> str:
        """Why the loop has stopped; empty if there is no fault."""
        return self._supervisor.fault

    @property
    def warnings(self) -> list[str]:
        """What is amiss now, short of a fault. The node's diagnostics warn of the same."""
        return self._supervisor.warnings()

    @property
    def payload(self) -> float:
        """The kilograms that the last link carries, as estimated under `max_payload`; else 0."""
        watch = self._supervisor.load_watch
        return float(watch.payload.load[0]) if watch else 0.0

    @property
    def tuning(self) -> Tuning | None:
        """The current or last tuning: whether it has `passed`, or the `reason` why it failed."""
        return self._tuning

    @property
    def controller(self) -> Controller | None:
        """The controller in force. Stepping or saving it does not disturb the loop."""
        if not (regulator := self._supervisor.regulator):
            return None
        if not self._controller or self._controller._law is not regulator.law:
            self._controller = Controller(regulator.law)
        return self._controller

    def step(self, x: ArrayLike | None, now: float, stamp: float | None = None) -> Array | None:
        """Return the command to send, or None if there is nothing to send.

        `x` is the measurement, or None if nothing was measured. `now` is the time in seconds, on a
        clock that does not jump. `stamp` is when the sensor took `x`, on any clock of its own.
        """
        supervisor, self._now = self._supervisor, _seconds("now", now)
        stamp = None if stamp is None else _seconds("stamp", stamp)
        try:
            values = None if x is None else np.asarray(x, dtype=float).ravel().tolist()
        except (TypeError, ValueError):
            raise DataError(f"the measurement must be numbers or None, not {x!r:.60}") from None
        with np.errstate(all="ignore"):
            u = supervisor.watch(now) if values is None else supervisor.measure(values, now, stamp)
        u, self._pending = self._pending if u is None else u, None
        if self._designer:
            self._keep_tuning()
        note = supervisor.regulator.motion.note if supervisor.regulator else ""
        if note and note != self._note and supervisor.state is State.CONTROLLING:
            self._warn(note)
        self._note = note
        return None if u is None else u.copy()

    def enable(self) -> str:
        """Clear a fault and start. Return the new state, and where the plant will go."""
        self._supervisor.enable()
        return self._supervisor.intention()

    def disable(self) -> None:
        """Stop, and abort a tuning. From the next `step` on, `safe_command` applies."""
        self._pending = self._supervisor.disable()
        if self._designer:
            self._keep_tuning()

    def load(self, controller: Controller) -> None:
        """Put a controller in force. A move goes on, with no jump in the command."""
        if not isinstance(controller, Controller):
            raise OptionError(f"a Controller is needed, not {controller!r:.60}")
        self._supervisor.offer(controller._law)

    def move_to(self, reference: ArrayLike) -> None:
        """Go to a set-point: a whole state, or the states in `integral`."""
        self._supervisor.move_to(reference)  # type: ignore[arg-type]

    def follow(
        self,
        times: ArrayLike,
        points: ArrayLike,
        velocities: ArrayLike | None = None,
        states: Any = None,
        start: float | None = None,
    ) -> None:
        """Follow a trajectory, then hold its last point.

        `times`, `points` and `states` are as for `Controller.follow`. With `velocities`, the
        points are joined by cubics. The times count from `start`, on the clock of `now`, or else
        from the next step. The motion before goes on until then.
        """
        law = self._supervisor.controlling().law
        start = None if start is None else _seconds("start", start)
        self._supervisor.follow(Trajectory.of(law, times, points, velocities, states), start)

    def tune(self) -> None:
        """Start a tuning, which moves the plant over most of `state_limits`."""
        designer: Designer
        if self._work_time is None:
            designer = BackgroundDesigner(self._given)
        else:
            designer = SimulatedDesigner(self._given, self._work_time, lambda: self._now)
        self._tune(designer, lambda: "")
        self._designer = designer

    def _tune(self, designer: Designer, wiring: Callable[[], str]) -> Tuning:
        """Start a tuning; `wiring` names whatever stands in its way."""
        supervisor = self._supervisor

        def make(holding: bool) -> Tuning:
            kind = JointTuning if supervisor.options.inverse else PlantTuning
            self._tuning = kind(supervisor, designer, wiring, holding)
            return self._tuning

        try:
            supervisor.tune(make)
        except KoopmanError:
            designer.close()
            raise
        assert self._tuning
        return self._tuning

    def _keep_tuning(self) -> None:
        """Store a tuning's samples as they come, and at its end the controller that passed."""
        run, designer, path = self._tuning, self._designer, self._supervisor.options.save_to
        assert run and designer
        if run.recorder.full:
            run.flush()
        designer.store(run.chunks)
        if self._supervisor.state is not State.TUNING:
            designer.close()
            self._designer = None
            if path and run.passed and run.law:
                try:
                    write_keeping(Path(path), run.law.to_json() + "\n")
                    if limits := moveit.vouched(run.law, self._supervisor.options):
                        file = Path(path).with_name(moveit.FILE)
                        write_keeping(file, moveit.joint_limits(limits))
                except OSError as error:
                    _LOG.warning("cannot write %s: %s", path, error.strerror)
