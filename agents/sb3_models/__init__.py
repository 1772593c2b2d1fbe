"""Playing Stable-Baselines3's models: users' own, and the stock one that ships."""
