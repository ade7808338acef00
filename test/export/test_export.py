"""The exported C beside the Python step, and on other compilers."""

import hashlib
import shutil
from dataclasses import replace
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pytest
import servos_for_tests
import yaml
from compiled import STRICT, Compiled, Original, export, replay, run
from plants_for_tests import STORED, duffing_data
from task_plants import TASKS

from koopman_h2_ros import Controller, Episode, design
from koopman_h2_ros.cli.main import main

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
SANITIZERS = ("-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def random_controller(seed):
    """A stable plant of random size, with a cubic term and a random choice of options."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 6))
    p = int(rng.integers(1, min(n, 2) + 1))
    A, B = (
        0.85 * np.eye(n) + 0.04 * rng.normal(size=(n, n)),
        0.2 * np.eye(n, p) + 0.03 * rng.normal(size=(n, p)),
    )
    u, x = np.repeat(rng.uniform(-1, 1, (200, p)), 4, axis=0), np.zeros((801, n))
    for k in range(800):
        x[k + 1] = A @ x[k] - 0.05 * x[k] ** 3 + B @ u[k - seed % 2]
    choices = {
        "integral": list(range(p)),
        "input_limits": [1.0] * p,
        "rate_limits": [4.0],
        "state_limits": [3.0],
        "operating_point": [0.1] * n if n == p else None,
        "rbf": 2 * (n == p),
    }
    options = {name: value for name, value in choices.items() if rng.random() < 0.6}
    return design([[Episode(x + 0.002 * rng.normal(size=x.shape), u)]], dt=0.05, **options)


def turning_controller():
    rng = np.random.default_rng(0)
    u, x = np.repeat(rng.uniform(-1.5, 1.5, (150, 1)), 10, axis=0), np.zeros((1501, 2))
    for k in range(1500):
        x[k + 1] = x[k] + 0.05 * np.array([x[k, 1], 6 * u[k, 0] - 2 * np.sin(x[k, 0]) - x[k, 1]])
    x[:, 0] = (x[:, 0] + np.pi) % (2 * np.pi) - np.pi
    return design([[Episode(x, u)]], dt=0.05, angles=[0], integral=[0], input_limits=[1.5])


CONTROLLERS = {
    **{
        f"version {v}": lambda v=v: Controller.load(STORED / f"controller-{v}.json")
        for v in (1, 2, 3)
    },
    **{f"random {seed}": lambda seed=seed: random_controller(seed) for seed in range(6)},
    "paper": lambda: design(duffing_data(), preset="paper", state_weights=[10, 1]),
    "turning": turning_controller,
    "version 3 of joints": lambda: Controller.load(STORED / "controller-3-joints.json"),
    "joint": lambda: TASKS["joint"].designed(True),
}


@cache
def made(name):
    return servos_for_tests.tuned().loop.controller if name == "servos" else CONTROLLERS[name]()


def exercise(controller, seed=0):
    """Run the loop on its own model, through all that can happen to it."""
    law, rng, python = controller._law, np.random.default_rng(seed), Original(controller)
    d, setup = law.dictionary, law.setup
    model, given = setup.models.best, list(law.integral) or range(d.n)
    sizes = (setup.spans[: d.n] * np.isin(range(d.n), setup.held))[given]
    sizes = sizes * np.where(np.isin(given, d.angles), 3, 0.5)
    history, home = np.zeros((model.signals.depth, 1)), d.x0[given]
    history[: model.signals.past_inputs, 0] = np.tile(
        0.1 * setup.spans[: d.n], model.signals.delays + 1
    )
    for k in range(700):
        x = d.x0 + history[: d.n, 0] + 1e-3 * setup.spans[: d.n] * rng.normal(size=d.n)
        x[list(d.angles)] = (x[list(d.angles)] + np.pi) % (2 * np.pi) - np.pi
        if k in (40, 55, 120, 200, 480, 560):
            goal = home + sizes * rng.uniform(-1, 1, len(home))
            python.move_to(np.clip(goal, *law.limits.states[:, given]))
        elif 260 <= k < 440 and k not in (300, 301):
            # It is too fast only briefly, since rounding errors grow while the limits hold it back.
            w, phase, far = 0.05 / law.dt, 0.05 * k, sizes * (0.2 if k < 390 else 1)
            python.track(
                home + far * np.sin(phase),
                far * w * np.cos(phase),
                -far * w**2 * np.sin(phase),
            )
        elif k in (440, 565):
            python.hold()
        x[0] = np.nan if k in (90, 140, 141, 350) or k > 680 else x[0]
        push = 1.5 * setup.spans[d.n :] * (500 <= k < 508)
        u = (python.step(x) - d.u0 + push)[:, None]
        history = model.signals.advance(history, u, model.step(np.vstack([history, u])))
    return python


@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_commands_are_pythons(name, tmp_path):
    python = exercise(controller := made(name))
    status, _, commands = replay(export(controller, tmp_path), python.calls, *SANITIZERS)
    ranges = np.minimum(
        np.ptp(controller._law.limits.inputs, axis=0), np.ptp(python.commands, axis=0)
    )
    assert (np.abs(commands - python.commands) / ranges).max() < 1e-6
    assert not status[:90].any() and status[90] == 2 and status[352:500].max() == 0
    assert (status[-1] > 2) == bool(python.loop.fault)


@pytest.mark.parametrize("name", ["version 1", "paper", "turning", "servos"])
@pytest.mark.parametrize("flags", [(), ("--float",)], ids=["double", "float"])
def test_it_is_clean_c_and_cpp_with_nothing_but_libm(name, flags, tmp_path):
    export(made(name), tmp_path, *flags)
    run(tmp_path, "cc", "-std=c99", "-O2", *STRICT, "-Wdouble-promotion", "-c", "koopman.c")
    if shutil.which("c++"):
        run(tmp_path, "c++", "-x", "c++", *STRICT, "-fsyntax-only", "koopman.c")
    symbols = [line.split()[-2:] for line in run(tmp_path, "nm", "koopman.o").splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    needed = {symbol.rstrip("f") for kind, symbol in symbols if kind == "U"}
    libm = {"sin", "cos", "sincos", "tanh", "exp", "sqrt", "cbrt", "rint", "floor"}
    assert needed <= libm | {"memcpy", "memmove", "memset", "__stack_chk_fail"}


@pytest.mark.parametrize(("period", "keeps_up"), [(2.0, True), (0.4, False)])
def test_a_stream_is_kept_up_with_or_else_said_to_lag(period, keeps_up, tmp_path):
    task, step = TASKS["joint"], Compiled(export(made("joint"), tmp_path), 1)
    phases = 2 * np.pi * task.dt / period * np.arange(400)
    r = 0.6 * np.sin(phases) * np.sin(np.minimum(phases, 2 * np.pi) / 4) ** 2
    v = np.gradient(r, task.dt)
    a, errors, statuses = np.gradient(v, task.dt), [], set()

    def policy(k, y):
        assert step.call("track", [r[k]], [v[k]], [a[k]]) == 0
        u = step.step(y)
        errors.append(y[0] - r[k])
        statuses.add(step.status)
        return u

    task.drive(policy, len(r))
    assert (np.abs(errors).max() < 0.05) == keeps_up and statuses == ({0} if keeps_up else {0, -1})


def test_single_precision_costs_under_a_percent(tmp_path):
    task, controller = TASKS["joint"], made("joint")
    single = Compiled(export(controller, tmp_path, "--float"), 1, np.float32)
    exact, rough = (task.score(each)["cost"] for each in (controller, single))
    assert rough == pytest.approx(exact, rel=0.01)


def test_a_moving_reference_is_followed(tmp_path):
    robot = servos_for_tests.Servos()
    step, errors = Compiled(export(made("servos"), tmp_path), 3), []
    robot.loop.step = lambda x, _: step.step(x)
    for k in range(300):
        size, phase = np.array([0.2, 0.1, -0.2]), 0.04 * k
        wanted = servos_for_tests.START - size * (1 - np.cos(phase))
        step.call("track", wanted, -2 * size * np.sin(phase), -4 * size * np.cos(phase))
        errors.append(robot.q - wanted)
        robot.run(0.02)
    assert np.abs(errors[50:]).max() < 0.002  # the bare servo lags by 0.05


def test_each_check_has_its_status_and_the_safe_command(tmp_path):
    step = Compiled(export(made("joint"), tmp_path, "--safe-command", "0.25"), 1)

    def answer(x, count=1):
        return [(step.step(x)[0] == 0.25, step.status) for _ in range(count)][-1]

    assert [answer(x) for x in ([0, 0], [np.inf, 0], [0, 0])] == [(False, 0), (True, 2), (False, 0)]
    assert step.call("move_to", [np.nan]) == step.call("move_to", [99]) == 1
    assert answer([99, 0]) == answer([0, 0]) == (True, 3)
    step.reset()
    assert answer([0, 0])[1] == 0 and answer([np.nan, 0], 30) == answer([0, 0]) == (True, 4)
    step.reset()
    step.call("move_to", [0.8])
    assert answer([0, 0], 500) == (True, 5)


def test_single_precision_is_refused_where_it_loses_the_signal(tmp_path, capsys):
    x, u = TASKS["joint"].record(0)
    far = design(
        [[Episode(x + np.array([1e7, 0]), u)]], dt=0.02, operating_point=[1e7, 0], integral=[0]
    )
    far.save(file := tmp_path / "c.json")
    assert main(["export", str(file), "--out", str(tmp_path / "o"), "--float"]) == 2
    assert (
        "single precision is not enough" in capsys.readouterr().err
        and not (tmp_path / "o").exists()
    )


def test_two_controllers_share_a_program_and_names_stay_text(tmp_path):
    law, names = made("joint")._law, ('a*/ "x" ??/ \\\n#error\n@SIZES@ koopman é', "/*b")
    odd = Controller(replace(law, dictionary=replace(law.dictionary, state_names=names)))
    export(odd, tmp_path, "--name", "left", "--ros2-control")
    assert (
        hashlib.sha256((tmp_path / "controller.json").read_bytes()).hexdigest()
        in (tmp_path / "left.h").read_text()
    )
    export(made("paper"), tmp_path, "--name", "right_arm", "--float")
    example = '#include "left.h"\n' + (tmp_path / "example.c").read_text()
    (tmp_path / "both.c").write_text(example)
    run(tmp_path, "cc", "-std=c99", *STRICT, "both.c", "left.c", "right_arm.c", "-lm")
    assert run(tmp_path, "./a.out", text="0 0\nnan 0\n").split("\n")[1] == "0 (status 2)"
    assert (tmp_path / "left.c").read_text().replace("left", "right_arm").replace(
        "LEFT", "RIGHT_ARM"
    ) == (tmp_path / "right_arm.c").read_text()


@pytest.mark.parametrize("name", ["a-b", "1a", "", "a b", "../x", "example"])
def test_a_name_that_is_no_identifier_is_refused(name, tmp_path, capsys):
    assert (
        main(["export", str(STORED / "controller-1.json"), "--out", str(tmp_path), "--name", name])
        == 2
    )
    assert "--name" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_an_older_controller_of_joints_is_exported_with_advice(tmp_path, capsys):
    assert main(["export", str(STORED / "controller-3-joints.json"), "--out", str(tmp_path)]) == 0
    assert "A new tuning" in capsys.readouterr().out and (tmp_path / "koopman.c").is_file()


def test_own_observables_are_refused_with_the_reason(tmp_path, capsys):
    design(duffing_data(), observables=lambda x: x[:1] ** 3).save(file := tmp_path / "c.json")
    assert main(["export", str(file), "--out", str(tmp_path)]) == 2
    assert "cannot be turned into C" in capsys.readouterr().err


def test_it_fits_a_cortex_m4(tmp_path):
    if not shutil.which("arm-none-eabi-gcc"):
        pytest.skip("arm-none-eabi-gcc is not installed")
    from exported import cortex_m4

    flash, memory = cortex_m4(export(made("joint"), tmp_path, "--float"))
    assert flash <= 32 * 1024 and memory <= 4 * 1024


def test_the_package_names_the_robots_interfaces(tmp_path):
    export(made("servos"), tmp_path, "--ros2-control", "--name", "arm")
    config = yaml.safe_load((tmp_path / "controllers.yaml").read_text())
    ours = config["arm_controller"]["ros__parameters"]
    assert ours["command_interfaces"] == ["pan/position", "lift/position", "wrist/position"]
    assert ours["state_interfaces"][3] == "pan/velocity"
    assert "update_rate" not in ours | config["controller_manager"]["ros__parameters"]
    assert (
        0 < config["trajectory_controller"]["ros__parameters"]["constraints"]["pan"]["goal"] < 0.02
    )
    plugin = ElementTree.parse(tmp_path / "plugin.xml").find("class").get("name")
    assert config["controller_manager"]["ros__parameters"]["arm_controller"]["type"] == plugin
    assert ElementTree.parse(tmp_path / "package.xml").findtext("name") == "arm_controller"


def test_the_package_builds(tmp_path):
    index = pytest.importorskip("ament_index_python", reason="ros2_control is not installed")
    try:
        index.get_package_prefix("controller_interface")
    except (LookupError, OSError):
        pytest.skip("ros2_control is not installed")
    export(made("servos"), tmp_path, "--ros2-control")
    run(tmp_path, "cmake", "-B", "build")
    run(tmp_path, "cmake", "--build", "build")
    assert (tmp_path / "build/libkoopman_controller.so").is_file()
