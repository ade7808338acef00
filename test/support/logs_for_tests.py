"""Logs of known plants, and the ways in which they get written."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.signal import lfilter

from koopman_h2_ros import read_log

EPOCH = 1_700_000_000
FIRST_ORDER = [0, 0.5], [1, -0.8]
"""x[k+1] = 0.8 x[k] + 0.5 u[k]"""


def steps(count=1000, hold=5, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, count // hold + 1), hold)[:count]


def respond(u, plant=FIRST_ORDER, noise=1e-3, seed=0):
    return lfilter(*plant, u) + noise * np.random.default_rng(seed + 999).normal(size=len(u))


def write_table(path, header, *columns, between=","):
    cells = [["" if v != v else f"{v:.16g}" for v in column] for column in columns]
    path.write_text("\n".join([header, *map(between.join, zip(*cells, strict=True))]) + "\n")
    return path


def series(topic, times, values, stamps=None):
    """Return messages: (receive time, topic, value, stamp or None)."""
    stamps = [None] * len(times) if stamps is None else stamps
    return [(t, topic, v, s) for t, v, s in zip(times, values, stamps, strict=True)]


def _message(store, topic, value, stamp, ros1):
    def new(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    if stamp is None:
        return new("std_msgs/Float64", float(value))
    time = new("builtin_interfaces/Time", *divmod(round(stamp * 1e9), 10**9))
    if topic == "/clock":
        return new("rosgraph_msgs/Clock", time)
    header = new("std_msgs/Header", *[0] * ros1, time, "")
    if topic == "/range":
        return new("sensor_msgs/Range", header, 0, 0.1, -9.0, 9.0, float(value))
    return new("geometry_msgs/PointStamped", header, new("geometry_msgs/Point", value, 0.0, 0.0))


def write_bag(path, messages, store=Stores.ROS2_JAZZY, compression=None, plugin="SQLITE3"):
    """Write Float64s, or PointStampeds where there is a stamp. In ROS 1, /u#node is a node's."""
    ros1, topics = path.suffix == ".bag", {}
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else store)
    if ros1:
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[plugin])
        if compression:
            writer.set_compression(
                rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD
            )
    with writer:
        for time, topic, value, stamp in sorted(messages, key=lambda message: message[0]):
            message = _message(store, topic, value, stamp, ros1)
            kind, (name, _, node) = message.__msgtype__, topic.partition("#")
            if topic not in topics:
                more = {"callerid": node} if node else {}
                topics[topic] = writer.add_connection(name, kind, typestore=store, **more)
            raw = (store.serialize_ros1 if ros1 else store.serialize_cdr)(message, kind)
            writer.write(topics[topic], EPOCH * 10**9 + round(time * 1e9), raw)
    return path


def assert_exact(path, state="x", input="u", period=0.01, least=300, **options):
    """The episodes have the period, and least squares on them gives `FIRST_ORDER`."""
    episodes = read_log(path, [state], [input], **options)
    np.testing.assert_allclose([episode.dt for episode in episodes], period, rtol=2e-3)
    rows = np.vstack([np.c_[e.x[:-1], e.u[: e.pairs], e.x[1:]] for e in episodes])
    fit = np.linalg.lstsq(rows[:, :2], rows[:, 2], None)[0]
    np.testing.assert_allclose(fit, [0.8, 0.5], atol=0.003)
    assert abs(rows[:, :2] @ fit - rows[:, 2]).max() < 0.01
    assert len(rows) >= least
    return episodes
