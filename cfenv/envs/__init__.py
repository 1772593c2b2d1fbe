"""The interfaces that libraries see: Gymnasium's, Stable-Baselines3's and PettingZoo's."""
