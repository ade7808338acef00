import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import yaml
from logs_for_tests import assert_exact, respond, series, steps, write_bag
from plants_for_tests import record
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from koopman_h2_ros import DataError, OptionError, read_log
from koopman_h2_ros.cli.main import main
from koopman_h2_ros.data.readers import bag_files

STORE = get_typestore(Stores.ROS2_JAZZY)
STORE.register(get_types_from_msg("std_msgs/Header header\nfloat64 volts", "lab/msg/Drive"))
X, U = record(200)
STATE = ["/joint_states/position/j", "/joint_states/velocity/j"]
EPOCH, PERIOD = 1_700_000_000 * 10**9, 10**7


def make(kind, *fields):
    return STORE.types[kind](*fields)


def header(time):
    return make(
        "std_msgs/msg/Header", make("builtin_interfaces/msg/Time", *divmod(time, 10**9)), ""
    )


def write(path, plugin=StoragePlugin.SQLITE3, compression=None, rows=range(200), stamp=None):
    """The stamps lag the receive times by 0.2 s, and the order of the joints varies."""
    writer = Writer(path, version=9, storage_plugin=plugin)
    if compression:
        writer.set_compression(compression, CompressionFormat.ZSTD)
    kinds = {"/joint_states": "sensor_msgs/msg/JointState", "/cmd": "std_msgs/msg/Float64"}
    kinds |= {"/drive": "lab/msg/Drive", "/idle": "std_msgs/msg/Float64"}
    with writer:
        topics = {t: writer.add_connection(t, kind, typestore=STORE) for t, kind in kinds.items()}
        for k in rows:
            time, order = EPOCH + k * PERIOD, slice(None, None, (-1) ** k)
            head = header(stamp(k) if stamp else time - 20 * PERIOD)
            arrays = [np.array([value, 9.0][order]) for value in X[k]]
            for topic, late, fields in (
                ("/cmd", 0, [U[k, 0]]),
                ("/joint_states", 0, [head, ["j", "other"][order], *arrays, np.empty(0)]),
                ("/drive", PERIOD // 2, [head, U[k, 0]]),
            ):
                raw = STORE.serialize_cdr(make(kinds[topic], *fields), kinds[topic])
                writer.write(topics[topic], time + late, raw)
    return path


def assert_whole(episodes):
    (episode,) = episodes
    assert episode.dt == 0.01
    np.testing.assert_array_equal(np.hstack([episode.x, episode.u]), np.hstack([X[:-1], U]))


@pytest.mark.parametrize("plugin", StoragePlugin)
@pytest.mark.parametrize(
    "compression", [None, CompressionMode.FILE, CompressionMode.MESSAGE], ids=str
)
def test_every_storage_reads_alike_on_one_clock_and_is_unchanged(tmp_path, plugin, compression):
    bag = write(tmp_path / "bag", plugin, compression)
    before = {file: file.read_bytes() for file in bag.iterdir()}
    assert_whole(read_log(bag, STATE, "/cmd/data"))
    assert_whole(read_log(bag, STATE, "/drive/volts"))
    assert before == {file: file.read_bytes() for file in bag.iterdir()}


@pytest.mark.parametrize("plugin", StoragePlugin)
def test_a_split_bag_with_and_without_its_metadata(tmp_path, plugin):
    bag, rest = (
        write(tmp_path / "a", plugin, rows=range(90)),
        write(tmp_path / "b", plugin, rows=range(90, 200)),
    )
    (second,) = (file for file in rest.iterdir() if file.suffix != ".yaml")
    second.rename(bag / second.name)
    metadata = yaml.safe_load((bag / "metadata.yaml").read_text())
    metadata["rosbag2_bagfile_information"]["relative_file_paths"].append(second.name)
    (bag / "metadata.yaml").write_text(yaml.safe_dump(metadata))
    assert_whole(read_log(bag, STATE, "/cmd"))
    (bag / "metadata.yaml").unlink()
    assert_whole(read_log(bag, STATE, "/cmd"))


def test_without_definitions_only_the_unknown_type_is_refused(tmp_path):
    bag = write(tmp_path / "bag")
    with closing(sqlite3.connect(bag / "bag.db3")) as database, database:
        database.execute("DELETE FROM message_definitions")
    assert_whole(read_log(bag, STATE, "/cmd/data"))
    with pytest.raises(DataError, match="no definition of lab/msg/Drive"):
        read_log(bag, STATE, "/drive/volts")


@pytest.mark.parametrize("command", ["/cmd/data", "/drive/volts"])
def test_a_restarted_clock_splits(tmp_path, command):
    bag = write(tmp_path / "bag", stamp=lambda k: (1 + k % 120) * PERIOD)
    first, second = read_log(bag, STATE, command)
    np.testing.assert_array_equal(np.vstack([first.u, second.u]), U)
    assert first.pairs == 119


@pytest.mark.parametrize("plugin", StoragePlugin)
@pytest.mark.parametrize("share", [0, 0.3, 0.9])
def test_a_truncated_bag_is_refused(tmp_path, plugin, share):
    bag = write(tmp_path / "bag", plugin)
    (file,) = (file for file in bag.iterdir() if file.suffix != ".yaml")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(DataError, match="truncated"):
        read_log(bag, STATE, "/cmd/data")


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ("/joint_state/position/j", "Did you mean '/joint_states'"),
        ("/joint_states/position/jj", "Did you mean '/joint_states/position/j'"),
        ("/drive/volt", "Did you mean '/drive/volts'"),
        ("/idle/data", "/idle is empty"),
        ("/joint_states/effort/j", "NaN or empty throughout"),
    ],
)
def test_what_is_missing_is_named(tmp_path, state, message):
    with pytest.raises((DataError, OptionError), match=message):
        read_log(write(tmp_path / "bag"), state, "/cmd/data")


TIMES, STEPS = 1 + np.arange(400) / 100, steps(400)
PLAIN = series("/x", TIMES, respond(STEPS)) + series("/u", TIMES, STEPS)


@pytest.mark.parametrize("plugin", ["SQLITE3", "MCAP"])
@pytest.mark.parametrize("name", ["run #3", "50%20", "what?", "é &=1"])
def test_any_path_opens(tmp_path, name, plugin):
    bag = write_bag(tmp_path / "bag", PLAIN, plugin=plugin).rename(tmp_path / name)
    assert_exact(bag, "/x", "/u")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("storage_identifier: sqlite3", "storage_identifier: ''"),
        ("version: 8", "version: 12"),
        ("- bag.db3", "- elsewhere/renamed.db3"),
        ("rosbag2_bagfile_information", "{"),
    ],
)
def test_whole_files_open_whatever_the_metadata_says(tmp_path, old, new):
    metadata = write_bag(tmp_path / "bag", PLAIN) / "metadata.yaml"
    assert old in metadata.read_text()
    metadata.write_text(metadata.read_text().replace(old, new))
    assert_exact(metadata.parent, "/x", "/u")


@pytest.mark.parametrize("plugin", ["SQLITE3", "MCAP"])
@pytest.mark.parametrize("compression", ["FILE", "MESSAGE"])
def test_one_file_of_a_compressed_bag_opens(tmp_path, compression, plugin):
    bag = write_bag(tmp_path / "bag", PLAIN, compression=compression, plugin=plugin)
    (file,) = bag.glob("bag*")
    assert_exact(file, "/x", "/u")
    assert_exact(shutil.copy(file, tmp_path), "/x", "/u")


def test_a_compressed_bag_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(bag_files, "MAX_UNPACKED", 1000)
    with pytest.raises(DataError, match="too large"):
        read_log(write_bag(tmp_path / "bag", PLAIN, compression="FILE"), "/x", "/u")


@pytest.mark.parametrize(
    "script",
    [
        "DROP TABLE message_definitions; UPDATE schema SET schema_version = 3;",
        "UPDATE message_definitions SET encoding = 'unknown', encoded_message_definition = '';",
    ],
)
def test_a_type_of_humble_that_differs_from_jazzys(tmp_path, script):
    messages = series("/range", TIMES, respond(STEPS), TIMES) + series("/u", TIMES, STEPS)
    bag = write_bag(tmp_path / "bag", messages, Stores.ROS2_HUMBLE)
    with closing(sqlite3.connect(bag / "bag.db3")) as database:
        database.executescript(script)
    assert_exact(bag, "/range/range", "/u")


@pytest.mark.parametrize("compression", [None, "BZ2", "LZ4"])
def test_a_ros_1_bag(tmp_path, compression, capsys):
    messages = series("/x", TIMES + 0.3, respond(STEPS), TIMES) + series(
        "/u", TIMES + 0.32, STEPS, TIMES
    )
    bag = write_bag(tmp_path / "run.bag", messages, compression=compression)
    assert_exact(bag, "/x/point/x", "/u/point/x")
    assert main(["inspect", str(bag)]) == 0 and "Stamped: /u, /x" in capsys.readouterr().out


def test_a_ros_1_bag_names_its_two_publishers(tmp_path):
    commands = series("/u#/pid", TIMES, STEPS) + series("/u#/teleop", TIMES[50::90], np.zeros(4))
    bag = write_bag(tmp_path / "run.bag", PLAIN[:400] + commands)
    assert "/pid and /teleop" in read_log(bag, "/x", "/u")[0].origin.doubts[0]


@pytest.mark.parametrize("compression", [None, "FILE"])
@pytest.mark.parametrize("again", ["its file", "its metadata", "a link", "a copy", "a conversion"])
def test_a_bag_that_is_given_twice_is_refused(tmp_path, capsys, again, compression):
    bag = write_bag(tmp_path / "bag", PLAIN, compression=compression)
    (tmp_path / "link").symlink_to(bag)
    other = {
        "its file": next(bag.glob("bag*")),
        "its metadata": bag / "metadata.yaml",
        "a link": tmp_path / "link",
        "a copy": shutil.copytree(bag, tmp_path / "copy"),
        "a conversion": write_bag(tmp_path / "run.bag", PLAIN),
    }[again]
    flags = ["--state=/x", "--input=/u", "--out", str(tmp_path / "out")]
    assert main(["identify", str(bag), str(other), *flags]) == 2
    assert "named twice" in capsys.readouterr().err
