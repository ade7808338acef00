"""What the graph says about the command topic."""

from typing import Any

from rclpy.node import Node

_ONLOOKERS = ("_ros2cli", "rosbag2_recorder", "rqt_gui", "rviz", "plotjuggler", "foxglove")
"""How the names of nodes begin that listen without moving anything."""


def _names(endpoints: list[Any]) -> str:
    return ", ".join(sorted({f"{e.node_namespace.rstrip('/')}/{e.node_name}" for e in endpoints}))


def command_trouble(node: Node, publisher: Any, name: str) -> str:
    """Say why commands on the topic `name` would not move the plant, or would not do so alone."""
    topic = node.resolve_topic_name(name)
    us = node.get_name(), node.get_namespace()
    writers = node.get_publishers_info_by_topic(topic)
    if len(writers) > 1:
        others = [e for e in writers if (e.node_name, e.node_namespace) != us] or writers
        return f"{_names(others)} also publishes on {topic}. Stop it, so that one alone commands"
    readers = node.get_subscriptions_info_by_topic(topic)
    readers = [e for e in readers if not e.node_name.startswith(_ONLOOKERS)]
    if not readers:
        return f"nothing subscribes to {topic}. Start the driver, or correct `input`"
    kind = f"/{publisher.msg_type.__name__}"
    if not any(e.topic_type.endswith(kind) for e in readers):
        return f"{_names(readers)} expects {readers[0].topic_type} on {topic}. Set command_type"
    if not publisher.get_subscription_count():
        return f"{_names(readers)} cannot receive {topic}. Check its QoS, and set qos_overrides"
    return ""
