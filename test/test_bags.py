import sqlite3
from contextlib import closing

import numpy as np
import pytest
import yaml
from plants_for_tests import record
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from koopman_h2_ros import DataError, OptionError, read_log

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
