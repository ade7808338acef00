# The simulated two-link arm. A tuning needs no more than this of any robot.
/**:
  ros__parameters:
    config_version: 1
    dt: 0.02
    state:
      - joint_states/position/shoulder
      - joint_states/position/elbow
      - joint_states/velocity/shoulder
      - joint_states/velocity/elbow
    input: ["effort_controller/commands/data[0]", "effort_controller/commands/data[1]"]
    input_limits: [12.0, 5.0]
    state_limits: [1.5, 2.0, 6.0, 8.0]
    safe_command: [0.0, 0.0]
    integral: [joint_states/position/shoulder, joint_states/position/elbow]

    plant: arm
