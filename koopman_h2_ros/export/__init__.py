"""A controller as C source, and the ros2_control package around it."""
