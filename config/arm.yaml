# The simulated two-link arm. A tuning needs no more than this of any robot.
/**:
  ros__parameters:
    config_version: 1
    dt: 0.02
    joints: [shoulder, elbow]
    command_interface: effort
    command_topic: effort_controller/commands
    urdf: arm.urdf  # beside this file
    input_limits: [12.0, 5.0]
    state_limits: [-1.5, 1.5, -2.0, 2.0, -6.0, 6.0, -8.0, 8.0]
    tuning_range: [0.5]
    safe_command: hold
    max_payload: 0.6

    plant: arm
