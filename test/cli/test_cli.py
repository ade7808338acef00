import re

import numpy as np
import pytest
from plants_for_tests import record

from koopman_h2_ros import Controller, Model, design, read_log
from koopman_h2_ros.cli.main import main

HOSTILE = "<script>$\\x{$&"


@pytest.fixture
def log(tmp_path):
    x, u = record(1200, noise=0.003)
    rows = np.column_stack([np.arange(1200) / 10, x[:-1], u])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=f"t,{HOSTILE},b,u", comments="")
    return str(tmp_path / "log.csv")


def test_design_writes_the_librarys_controller_and_a_safe_report(log, tmp_path, capsys):
    flags = ["--state-weights", "10,1", "--input_limits", "-1,2", "--out", str(tmp_path / "out")]
    assert main(["design", log, "--state", f"{HOSTILE},b", "--input", "u", *flags]) == 0
    episodes = read_log(log, [HOSTILE, "b"], ["u"])
    expected = design([episodes], state_weights=[10, 1], input_limits=[(-1, 2)])
    np.testing.assert_array_equal(
        Controller.load(tmp_path / "out/controller.json").gain, expected.gain
    )
    report = (tmp_path / "out/report.html").read_text("utf-8")
    assert "<script" not in report and "&lt;script&gt;" in report
    assert set(re.findall(r'(?:src|href)="(\w+)', report)) == {"data"}
    for topic in ("held-out", "excitation", "vertices", "closed loop", "does not cover", "Verdict"):
        assert topic in report
    assert "the data supports this controller" in capsys.readouterr().out


def test_identify_reads_a_config_and_flags_win(log, tmp_path):
    config = tmp_path / "robot.yaml"
    config.write_text("/**:\n  ros__parameters: {state: [b], input: [u], delays: 1, timeout: 1}")
    assert (
        main(["identify", log, "--config", str(config), "--delays", "2", "--out", str(tmp_path)])
        == 0
    )
    assert Model.load(tmp_path / "model.json").observables[:3] == ["b", "b[k-1]", "b[k-2]"]
    assert not (tmp_path / "controller.json").exists()


def test_a_free_decay_joins_an_excited_log(log, tmp_path):
    decay = np.column_stack([np.arange(30) / 10, 0.9 ** np.arange(30), np.zeros(30)])
    np.savetxt(tmp_path / "decay.csv", decay, delimiter=",", header="t,b,u")
    logs = [str(tmp_path / "decay.csv"), log]
    assert main(["identify", *logs, "--state=b", "--input=u", "--out", str(tmp_path)]) == 0
    assert Model.load(tmp_path / "model.json").dt == 0.1


def test_noise_is_not_trusted(tmp_path, capsys):
    x, u = np.random.default_rng(0).standard_normal((2, 2000))
    np.savez(tmp_path / "noise.npz", x=x, u=u, dt=0.1)
    main(["design", str(tmp_path / "noise.npz"), "--state=x", "--input=u", "--out", str(tmp_path)])
    assert "do not trust" in capsys.readouterr().out


def test_inspect_lists_rates_and_ranges(log, capsys):
    assert main(["inspect", log]) == 0
    assert re.search(r"^u +1200 +10 +-0\.99\d+ +0\.99\d+$", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--state", "bb", "--input", "u"], "Did you mean 'b'"),
        (["--state", "b"], "give both state and input"),
        (["--state", "b", "--input", "u", "--dt", "fast"], "not a number"),
        (["--state", "b", "--input", "u", "--config", "absent.yaml"], "cannot read absent.yaml"),
        (["absent.csv", "--state", "b", "--input", "u"], "no such file"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(log, tmp_path, capsys, flags, message):
    assert main(["design", log, *flags, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_out_may_not_be_a_file(log, capsys):
    assert main(["design", log, "--state", "b", "--input", "u", "--out", log]) == 2
    assert "not a folder" in capsys.readouterr().err
