"""Takes a robot from the controller that its owner runs, and gives it back."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import yaml

from ..errors import OptionError
from ..numerics import Array
from ..options.joints import JointOptions
from .controllers import FORWARD, OURS, Entry, by_hand, holders
from .owner import Owner, Route


class Manager(Protocol):
    """A controller manager. Each call waits for its answer, and raises if none comes in time."""

    def controllers(self) -> list[Entry]:
        """Return its list."""

    def parameters(self, controller: str, names: Sequence[str]) -> list[Any]:
        """Return a controller's values; none at all if it lacks one of them."""

    def set_parameters(self, controller: str | None, values: Mapping[str, Any]) -> bool:
        """Set a controller's parameters, or the manager's own."""

    def load(self, controller: str) -> bool:
        """Load a controller whose type the manager knows."""

    def configure(self, controller: str) -> bool:
        """Configure one, after which it is inactive."""

    def switch(self, on: Sequence[str], off: Sequence[str], meanwhile: Callable[[], None]) -> str:
        """Switch all of them or none, and return why not. `meanwhile` is called over and over."""

    def output(self, controller: str, joints: Sequence[str], interface: str) -> Array | None:
        """Return the command that a trajectory controller gives now, if it tells that."""

    def sender(self, controller: str, joints: Sequence[str]) -> Callable[[Route, float], None]:
        """Return what sends a trajectory controller a route, with the stamp at which that began."""


def gains(manager: Manager, controller: str, joints: Sequence[str]) -> Array:
    """Return a controller's p, i and d for each joint: (3, joints). They are 0 if it has none."""
    names = [f"gains.{joint}.{gain}" for gain in "pid" for joint in joints]
    values = [v if isinstance(v, float) else 0.0 for v in manager.parameters(controller, names)]
    return np.nan_to_num(values or [0.0] * len(names), posinf=0, neginf=0).reshape(3, -1)


def forward_name(command_topic: str) -> str:
    """Return the name of the forward controller that would take its commands on a topic."""
    controller, _, last = command_topic.rstrip("/").rpartition("/")
    return controller.rpartition("/")[2] if last == "commands" else ""


class Handover:
    """Whatever it is refused, it raises an OptionError and the robot stays with whoever has it."""

    def __init__(self, manager: Manager, options: JointOptions) -> None:
        self._manager, self._joints = manager, options.joints
        self._interface = options.command_interface or ""
        self.forward = forward_name(options.command_topic or "")
        self._listed: list[Entry] = []
        self.lenders: list[str] | None = None
        """The controllers that we have taken the robot from; None unless we have taken it."""
        self.owner: Owner | None = None
        """The one of them that follows trajectories of just our joints."""
        self._send: Callable[[Route, float], None] = lambda *_: None

    def note(self, listed: list[Entry]) -> None:
        """Take the manager's newest list."""
        self._listed = listed
        if self.others:  # somebody else has switched
            self.lenders = None

    @property
    def _entry(self) -> Entry | None:
        return next((entry for entry in self._listed if entry.name == self.forward), None)

    @property
    def others(self) -> list[Entry]:
        """The controllers that have the robot in place of the forward one."""
        ours = self._entry
        if ours and ours.is_active:
            return []
        return holders(self._listed, (*self._joints, *(ours.joints if ours else ())))

    @property
    def is_heeded(self) -> bool:
        """Whether our commands reach the robot. A topic that the manager does not serve may."""
        return self._entry.is_active if self._entry else not self.forward.startswith(OURS)

    @property
    def is_ready(self) -> bool:
        """Whether nothing is left to load or to configure."""
        return self._entry.state != "unconfigured" if self._entry else self.is_heeded

    @property
    def trouble(self) -> str:
        """Why the robot may not be commanded through the forward controller."""
        if not (ours := self._entry) or not ours.is_forward or not ours.commands:
            return ""
        theirs = [f"{joint}/{kind}" for joint, kind in ours.commands]
        wanted = [f"{joint}/{self._interface}" for joint in self._joints]
        if len(theirs) != len(wanted) or not all(map(str.endswith, theirs, wanted)):
            return (
                f"{self.forward} commands {', '.join(theirs)}, and not {', '.join(wanted)}. "
                "Correct `joints` and command_interface"
            )
        for other in self.others:
            dropped = [joint for joint in other.joints if joint not in self._joints]
            if other.interface != "position" and 0 < len(dropped) < len(other.joints):
                return (
                    f"{other.name} also holds {', '.join(dropped)}, which nothing would hold "
                    "without it. Add that to `joints`, or give it a controller of its own"
                )
        return ""

    def _load(self, settings: dict[str, Any]) -> bool:
        """Load the forward controller. Kilted's needs its settings in a file, as it is loaded."""
        manager, name = self._manager, self.forward
        manager.set_parameters(None, {f"{name}.type": FORWARD})
        if manager.load(name):
            return True
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "forward.yaml")
            file.write_text(yaml.safe_dump({f"/**/{name}": {"ros__parameters": settings}}))
            Path(folder).chmod(0o755)  # the manager may run as another user
            manager.set_parameters(None, {f"{name}.params_file": str(file)})
            return manager.load(name)

    def prepare(self) -> None:
        """Have the forward controller loaded and configured. That moves nothing."""
        manager, name = self._manager, self.forward
        self.note(manager.controllers())
        if self.is_ready:
            return
        settings = {"joints": list(self._joints), "interface_name": self._interface}
        if not (self._entry or self._load(settings)):
            raise OptionError(
                f"the controller manager cannot load {name}; its log says why. Install "
                f"forward_command_controller on the robot. {by_hand(name)}"
            )
        if name.startswith(OURS):
            manager.set_parameters(name, settings)  # refused where the file has set them
        if not manager.configure(name):
            raise OptionError(f"the controller manager cannot configure {name}; its log says why")
        self.note(manager.controllers())

    def _owner_among(self, others: list[Entry]) -> Owner | None:
        for entry in others:
            if entry.follows_trajectories and set(entry.joints) == set(self._joints):
                p, i, _ = gains(self._manager, entry.name, self._joints)
                self._send = self._manager.sender(entry.name, self._joints)
                return Owner(entry.name, entry.interface, p, i)
        return None

    def take(self, own: Array | None, send: Callable[[Array], None]) -> Array | None:
        """Switch to the forward controller, and return the command that holds the robot meanwhile.

        That is the last one of the owner's controller, or else our `own`. A forward controller
        drops what came before it was active, so the command is sent all through the switch.
        """
        self.prepare()
        if self.trouble:
            raise OptionError(self.trouble)
        if self.is_heeded:
            return None
        others, holding = self.others, own
        owner = self._owner_among(others)
        if owner and owner.interface == self._interface != "velocity":
            output = self._manager.output(owner.name, self._joints, self._interface)
            holding = own if output is None else output

        def hold() -> None:
            if holding is not None:
                send(holding)

        names = [entry.name for entry in others]
        if names or self.lenders is None:  # a switch that is not answered may still have been made
            self.lenders, self.owner = names, owner
        hold()
        self._switch([self.forward], names, hold)
        return holding

    def give_back(self, command: Array | None, route: Route | None, stamp: float) -> None:
        """Switch back. The robot rests at the start of `route`, under our last `command`."""
        lenders, self.lenders, owner = self.lenders or [], None, self.owner
        if not (owner and route):
            self._switch(lenders, [self.forward], lambda: None)
            return
        command = command if owner.interface == self._interface else None
        holding = owner.taking_over(Route.resting(route.q[0]), command)
        self._switch(lenders, [self.forward], lambda: self._send(holding, stamp))
        self._send(owner.taking_over(route, command), stamp)

    def brake_the_owner(self, route: Route, time: float, stamp: float) -> None:
        """End a route that the owner's controller is following; it is at `time` at this stamp."""
        self._send(route.braking(time), stamp)

    def _switch(self, on: list[str], off: list[str], meanwhile: Callable[[], None]) -> None:
        refusal = self._manager.switch(on, off, meanwhile)
        if refusal:
            self.note(self._manager.controllers())
            raise OptionError(
                f"the controller manager will not switch from {', '.join(off) or 'nothing'} to "
                f"{', '.join(on) or 'nothing'}: {refusal}"
            )
        states = dict.fromkeys(off, "inactive") | dict.fromkeys(on, "active")
        self._listed = [e._replace(state=states.get(e.name, e.state)) for e in self._listed]
