# For a robot on ros2_control, `koopman-h2 init` writes this file for you.
# For any other plant, copy it, describe the plant in it, and run
#   koopman-h2 tune --config robot.yaml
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
    # state_limits: [1.5, 10.0]  # a tuning moves within these; beyond, the controller stops
    # rate_limits: [100.0]       # per second
    safe_command: [0.0]  # right for an effort or a velocity; for a position, write hold
    # on_enable: hold    # stay in place when enabled; unset, go to the last reference

    integral: [/joint_states/position/joint1]
    # hold_p: [5.0]  # rough P and D gains, if the plant would fall during a tuning
    # hold_d: [0.5]
    # response_time: 0.5  # seconds; unset, it follows from the limits

    data_dir: koopman_h2_data
    save_to: koopman_h2_data/controller.json
