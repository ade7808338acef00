# Copy this file, describe your robot in it, and run
#   ros2 launch koopman_h2_ros hardware.launch.py config:=robot.yaml
# docs/hardware.md is the guide, and docs/options.md lists every parameter.
/**:
  ros__parameters:
    config_version: 1
    dt: 0.02  # seconds; no shorter than the sensors' period

    # Each signal is a topic and a field; joints go by name.
    state: [/joint_states/position/joint1, /joint_states/velocity/joint1]
    input: ["/effort_controller/commands/data[0]"]
    command_type: Float64MultiArray

    # Nothing starts until input_limits is set: a magnitude, or [low, high], for each input.
    # input_limits: [2.0]
    # rate_limits: [100.0]       # per second
    # state_limits: [1.5, 10.0]  # beyond these, the controller stops and latches
    safe_command: [0.0]  # right for an effort or a velocity; for a position it is a move
    timeout: 0.25

    excitation: steps
    excitation_duration: 30.0
    data_dir: koopman_h2_data

    state_weights: [10.0, 1.0]
    input_weights: [1.0]
    integral: [/joint_states/position/joint1]
    save_to: koopman_h2_data/controller.json
