# The Duffing oscillator, with the paper's data and weights.
/**:
  ros__parameters:
    config_version: 1
    dt: 0.1
    seed: 0

    plant: duffing
    run_steps: 50

    state_weights: [10.0, 1.0]
    input_weights: [1.0]

    auto_enable: true  # for simulations only
    timeout: 10.0
