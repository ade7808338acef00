"""Tuning on the robot: excite, design, explore, and try the result."""
