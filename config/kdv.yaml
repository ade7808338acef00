# The Korteweg-de Vries equation, with the paper's data and weights.
/**:
  ros__parameters:
    config_version: 1
    dt: 0.01
    seed: 0

    plant: kdv
    run_steps: 1000

    state_weights: [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
    input_weights: [1.0, 1.0, 1.0]

    auto_enable: true  # for simulations only
    timeout: 10.0
