/**:
  ros__parameters:
    config_version: 1
    dt: 0.02  # seconds; no shorter than the sensors' period

    state: [/joint_states/position/joint1, /joint_states/velocity/joint1]
    input: ["/effort_controller/commands/data[0]"]
    command_type: Float64MultiArray

    input_limits: [2.0]
    rate_limits: [100.0]       # per second
    state_limits: [1.5, 10.0]  # beyond these, the controller stops and latches
    safe_command: [0.0]  # right for an effort or a velocity; for a position it is a move
    timeout: 0.25

    excitation: steps
    excitation_duration: 30.0
    data_dir: koopman_h2_data

    state_weights: [10.0, 1.0]
    input_weights: [1.0]
    integral: [/joint_states/position/joint1]
    save_to: koopman_h2_data/controller.json
