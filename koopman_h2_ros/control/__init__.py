"""The control law, its limits, its supervision and the controller file."""
