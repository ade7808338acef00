"""The simulator of the paper's plants, which answer `command` with `measurement`."""

import hashlib
import time
from collections import deque
from typing import Any

import numpy as np
from std_msgs.msg import Float64MultiArray, String
from std_srvs.srv import Trigger

from ..control.history import BRIDGE
from ..data.episodes import Episode
from ..data.samples import Chunk, Piece, cut
from ..options import SimulatorOptions
from ..plants.catalogue import initial_state, make_plant
from .qos import LATCHED, SAMPLES, SENSOR
from .runtime import ERROR, OK, BaseNode, Status


class PaperRig:
    """Publishes its experiments as fast as it can compute them, then runs in real time.

    The plant waits at its initial state until the first command, so that a run is the same
    whenever the other nodes start.
    """

    def __init__(self, node: BaseNode[SimulatorOptions]) -> None:
        self._node = node
        self._plant = make_plant(node.options)
        self.check(node.options)
        # The same experiment has the same name, so a restart adds no data twice.
        self._source = hashlib.sha256(f"{self._plant} {node.options.seed}".encode()).hexdigest()[
            :32
        ]
        self._noise = np.random.default_rng(node.options.seed)
        self._outbox: deque[Chunk] = deque()
        self._wanted, self._collected, self._sent = node.options.datasets, 0, 0
        self._measurements = node.create_publisher(Float64MultiArray, "measurement", 10)
        self._samples = node.create_publisher(String, "samples", SAMPLES)
        self._runs = node.create_publisher(String, "~/run", LATCHED)
        node.create_subscription(Float64MultiArray, "command", self._on_command, SENSOR)
        node.create_service(Trigger, "~/reset", self._on_reset)
        node.create_service(Trigger, "~/collect", self._on_collect)
        self._reset(pause=0.0)

    def check(self, options: SimulatorOptions) -> None:
        """Refuse an initial state that is not this plant's."""
        initial_state(self._plant, options)

    def _reset(self, pause: float) -> None:
        self._state = initial_state(self._plant, self._node.options)
        self._u: Any = None
        self._shown = self._diverged = False
        self._steps = 0
        self._trace: tuple[list[Any], list[Any]] = ([self._plant.measure(self._state)], [])
        self._due = time.monotonic() + pause

    def _restart(self) -> None:
        # The pause tells every listener that the next measurement does not follow from the last.
        self._reset(pause=(BRIDGE + 3) * self._plant.dt)

    def _on_reset(self, _: Any, response: Any) -> Any:
        self._restart()
        self._node.get_logger().info("reset")
        response.success = True
        return response

    def _on_collect(self, _: Any, response: Any) -> Any:
        self._wanted += 1
        response.success, response.message = True, f"collecting data set {self._wanted}"
        return response

    def _on_command(self, message: Float64MultiArray) -> None:
        u = np.array(message.data)
        if len(u) != self._plant.inputs or not np.isfinite(u).all():
            text = f"ignored the command {u}: {self._plant.inputs} finite numbers are needed"
            self._node.get_logger().warning(text, throttle_duration_sec=5.0)
        elif self._shown:
            self._u = u

    def _chunk(
        self, episode: Episode, pieces: list[Piece], dataset: int | None, more: bool
    ) -> Chunk:
        index = self._sent + len(self._outbox)
        names = episode.state_names, episode.input_names
        return Chunk(self._source, index, dataset, self._plant.dt, *names, pieces, more)

    def _collect(self) -> None:
        episodes = self._plant.dataset(self._node.options.seed, self._collected)
        messages = list(cut(episodes))
        for pieces in messages:
            more = self._collected + 1 < self._wanted or pieces is not messages[-1]
            self._outbox.append(self._chunk(episodes[0], pieces, self._collected, more))
        self._collected += 1
        self._node.get_logger().info(f"collected data set {self._collected} of {self._wanted}")

    def _advance(self) -> None:
        state = self._plant.step(self._state, self._u)
        self._diverged = not np.abs(state).max() < 1e6
        if self._diverged:
            self._node.get_logger().error("the plant has diverged; call ~/reset")
        else:
            self._state = state
        self._steps += 1
        x, u = self._trace
        if self._steps <= self._node.options.run_steps:
            x.append(self._plant.measure(self._state))
            u.append(self._u)
            if self._steps == self._node.options.run_steps or self._diverged:
                run = Episode(x, np.clip(u, -1e99, 1e99))
                chunk = self._chunk(run, [Piece(0, 0, run.x, run.u)], None, more=False)
                self._runs.publish(String(data=chunk.to_json()))

    def poll(self) -> float:
        """Take a step if one is due; between steps, send data."""
        now, dt, options = time.monotonic(), self._plant.dt, self._node.options
        collecting = bool(self._outbox) or self._collected < self._wanted
        if now >= self._due and (self._shown or not collecting):
            self._due = max(self._due + dt, now + 0.7 * dt)  # after a stall, slip rather than rush
            if self._u is not None and not self._diverged:
                self._advance()
            if not self._diverged:
                x = self._plant.measure(self._state)
                x = x + options.loop_noise * self._noise.standard_normal(len(x))
                self._measurements.publish(Float64MultiArray(data=x.tolist()))
                self._shown = True
            if options.repeat and self._steps >= options.run_steps and not self._diverged:
                self._restart()
        elif self._outbox:
            self._samples.publish(String(data=self._outbox.popleft().to_json()))
            self._sent += 1
        elif collecting:
            self._collect()
        return 0.0 if collecting else min(0.1, max(0.0, self._due - time.monotonic()))

    def status(self) -> Status:
        """Report the phase."""
        phase = "waiting for a command" if self._u is None else "running"
        if self._diverged or self._collected < self._wanted:
            phase = "diverged" if self._diverged else "collecting"
        values = {"phase": phase, "data sets": self._collected, "steps": self._steps}
        return Status(ERROR if self._diverged else OK, phase, values)
