"""What we decide about a robot on ros2_control. There is no ROS in here; `nodes` has that."""
