CellFreeUplinkSimple-v0:
  policy: MlpPolicy
  n_timesteps: 5120
  n_envs: 8
  n_steps: 32
  n_epochs: 4
  learning_rate: 0.001
  # An action does not affect the next network.
  gamma: 0.0
  normalize: true
  policy_kwargs: "dict(log_std_init=-1.2)"
