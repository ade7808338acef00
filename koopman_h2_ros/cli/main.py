"""The ``koopman-h2`` command: its flags, and its errors."""

import argparse
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from dataclasses import fields
from importlib import import_module
from typing import Any

from .. import __version__
from ..errors import KoopmanError
from ..options import ControllerOptions, DesignOptions, Group, LogOptions, ModelOptions

_LOG = "a ROS bag, a table (text, .xlsx, .lvm, .npz, .mat), a PX4 or SysId log, or a recording"
_ROBOT = (
    "joints", "command_interface", "command_topic", "state_topic", "dt", "input_limits",
    "state_limits", "rate_limits", "acceleration_limits", "tuning_range", "timeout", "urdf",
)  # fmt: skip
_NAMESPACE = "The nodes' namespace, which selects the sections of --config."


def _add_flags(parser: Any, groups: Sequence[type[Group]], only: Sequence[str] = ()) -> None:
    declared = {item.name: item for group in groups for item in fields(group)}
    for name in only or declared:
        item = declared[name]
        default = f" Default: {item.default}." if isinstance(item.default, str | int) else ""
        parser.add_argument(
            *dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]),
            dest=name,
            metavar="X",
            default=argparse.SUPPRESS,
            help=item.metadata["description"].replace("%", "%%") + default,
        )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="koopman-h2", description="Certified robust H2 control, learnt from a plant's data."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    demo = command("demo", "Learn and regulate a simulated plant, through the ROS 2 nodes.")
    demo.add_argument("plant", choices=("duffing", "kdv", "arm"))
    _add_flags(demo, [DesignOptions], ("preset", "method", "seed"))
    demo.add_argument("--out", metavar="DIR", help="Where to write. Default: out/PLANT.")
    init = command(
        "init", "Listen to a robot on ros2_control, and write the file that describes it."
    )
    init.add_argument("--out", metavar="FILE", default="robot.yaml", help="Default: robot.yaml.")
    init.add_argument("--namespace", metavar="NS", help="The robot's, if there are several.")
    _add_flags(init, [ControllerOptions], _ROBOT)
    tune = command("tune", "Excite a robot, design its controller, and try that on the robot.")
    tune.add_argument("--config", metavar="FILE", required=True, help="Its ROS parameter file.")
    tune.add_argument("--yes", action="store_true", help="Move the robot without asking.")
    tune.add_argument("--out", metavar="DIR", help="Where to write. Default: out/tune.")
    tune.add_argument("--namespace", metavar="NS", help=_NAMESPACE)
    export = command("export", "Write a controller as C, or as a ros2_control controller.")
    export.add_argument("controller", metavar="FILE", help="A controller.json.")
    export.add_argument("--out", metavar="DIR", required=True, help="Where to write.")
    export.add_argument(
        "--name", default="koopman", help="What the files and functions are called."
    )
    export.add_argument("--float", dest="single", action="store_true", help="Use single precision.")
    export.add_argument("--ros2-control", action="store_true", help="Write a package around the C.")
    _add_flags(export, [ControllerOptions], ("max_payload", "contact_force"))
    export.add_argument(
        "--safe-command",
        "--safe_command",
        metavar="X",
        default=argparse.SUPPRESS,
        help="The command on a fault: numbers, or hold. Default: that of the tuning, or zeros.",
    )
    for name, group, text in (
        ("design", DesignOptions, "Write controller.json and report.html from logs."),
        ("identify", ModelOptions, "Write model.json and report.html from logs."),
    ):
        sub = command(name, f"{text} A list goes between commas: --state a,b.")
        sub.add_argument("logs", metavar="LOG", nargs="+", help=f"{_LOG}; each is one data set")
        sub.add_argument("--out", metavar="DIR", help=f"Where to write. Default: out/{name}.")
        sub.add_argument("--config", metavar="FILE", help="A ROS parameter file; flags win.")
        sub.add_argument("--namespace", metavar="NS", help=_NAMESPACE)
        _add_flags(sub, [LogOptions, group])
    inspect = command("inspect", "List the signals of logs, with their rates and ranges.")
    inspect.add_argument("logs", metavar="LOG", nargs="+", help=_LOG)
    _add_flags(inspect, [LogOptions], ("dt", "time", "time_unit", "sheet", "encoding", "decimal"))
    return parser


def _joined(arguments: Sequence[str]) -> list[str]:
    """Attach a list such as ``-1,1`` to its flag, since argparse would take it for another."""
    result: list[str] = []
    for argument in arguments:
        if result and re.fullmatch(r"--[\w-]+", result[-1]) and re.match(r"-(\.?\d|inf)", argument):
            result[-1] += f"={argument}"
        else:
            result.append(argument)
    return result


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input."""
    given = vars(_parser().parse_args(_joined(sys.argv[1:] if arguments is None else arguments)))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    command = given.pop("command")
    try:
        module = import_module(
            f".{command}" if command in ("demo", "export", "init", "tune") else ".logs", __package__
        )
        return int(getattr(module, command)(**given))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (KoopmanError, OSError) as error:
        print(f"koopman-h2: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("koopman-h2: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
