"""Commands as any message type."""

from array import array
from collections.abc import Callable
from importlib import import_module
from typing import Any

from ..data import fields
from ..errors import OptionError
from ..numerics import LARGEST

_SHORT = {
    "Float64MultiArray": "std_msgs",
    "Float64": "std_msgs",
    "Twist": "geometry_msgs",
    "TwistStamped": "geometry_msgs",
    "JointState": "sensor_msgs",
}


def message_type(name: str) -> Any:
    """Return the class of ``package/msg/Type``, or of one of the short names."""
    package, kind = _SHORT.get(name, name.split("/")[0]), name.split("/")[-1]
    try:
        return getattr(import_module(f"{package}.msg"), kind)
    except (ImportError, AttributeError, ValueError, TypeError):
        raise OptionError(
            f"the message type {name!r} is not installed; write package/msg/Type, "
            f"or one of {', '.join(_SHORT)}"
        ) from None


def _setter(path: str, message: Any) -> Callable[[float], None]:
    """Make room for `path` in `message`, and return the function that writes there."""
    fields.getter(path, message)
    if named := fields.joint_field(path, message):
        if named[1] not in message.name:
            message.name.append(named[1])
        route: list[Any] = [named[0], message.name.index(named[1])]
    else:
        route = fields.steps(path)
    *outer, last = route
    holder = message
    for step in outer:
        holder = holder[step] if isinstance(step, int) else getattr(holder, step)
    if isinstance(last, int):
        while len(holder) <= last:
            holder.append(0.0)
        holder[last] = 0.5
        return lambda value: holder.__setitem__(last, value)
    if not isinstance(getattr(holder, last), float):
        raise TypeError
    return lambda value: setattr(holder, last, value)


class CommandFormat:
    """Where the inputs go: one topic, and a field of its message for each."""

    def __init__(self, type_name: str, inputs: tuple[str, ...]) -> None:
        self.type = message_type(type_name)
        self._message = self.type()
        self._stamped = hasattr(self._message, "header")
        self.topic = "command"
        self._whole = type_name.endswith("Float64MultiArray") and not any("/" in i for i in inputs)
        if type_name.endswith("Float64") and not any("/" in name for name in inputs):
            inputs = ("command/data",) * max(1, len(inputs))
        if self._whole:
            return
        if not inputs:
            raise OptionError(f"command_type {type_name} needs `input`, such as /cmd_vel/linear/x")
        topics, paths = zip(*map(self._split, inputs), strict=True)
        if len(set(topics)) > 1 or len(set(paths)) < len(paths):
            raise OptionError(f"the inputs must be different fields of one topic, not {inputs}")
        self.topic = topics[0]
        self._setters = [_setter(path, self._message) for path in paths]
        self._getters = [fields.getter(path, self._message) for path in paths]
        # An entry that no input writes would go out as 0, and command a joint by accident.
        written = [
            value for _, value in fields.leaves(self._message, longest=10_000) if value == 0.5
        ]
        arrays = [getattr(self._message, name) for name in fields.members(self._message)]
        lengths = [len(item) for item in arrays if isinstance(item, array) and item]
        names = len(getattr(self._message, "name", ()))
        if sum(lengths) > len(written) or (names and set(lengths) != {names}):
            raise OptionError(f"the inputs {inputs} leave entries of the command's arrays unset")

    def _split(self, name: str) -> tuple[str, str]:
        complaints = []
        # The shortest topic that leaves a valid field, so that joint names may hold slashes.
        for topic, path in [*reversed(list(fields.splits(name))), ("command", name)]:
            joint = fields.joint_field(path, self._message)
            if joint and not path.startswith(joint[0]) and "/" in joint[1]:
                continue
            try:
                _setter(path, self.type())
                return topic, path
            except OptionError as error:
                complaints.append(str(error))
            except (AttributeError, IndexError, TypeError):
                complaints.append(f"{path!r} cannot hold a real number")
        kind = self.type.__name__
        raise OptionError(f"input {name!r} is not a topic and a field of {kind}: {complaints[0]}")

    @property
    def count(self) -> int | None:
        """The number of inputs that the message holds, unless that is free."""
        return None if self._whole else len(self._setters)

    def write(self, u: list[float], clock: Any) -> Any:
        """Return the message for `u`; it is reused by the next call."""
        if self._whole:
            self._message.data = array("d", u)
        else:
            for put, value in zip(self._setters, u, strict=True):
                put(value)
        if self._stamped:
            self._message.header.stamp = clock.now().to_msg()
        return self._message

    def read(self, message: Any) -> list[float] | None:
        """Return the inputs in another controller's message, or None if they are not all there."""
        values: list[Any] = (
            list(message.data) if self._whole else [get(message) for get in self._getters]
        )
        good = all(value is not None and abs(value) < LARGEST for value in values)
        return values if good else None
