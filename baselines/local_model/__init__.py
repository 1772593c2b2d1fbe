"""The local model: each UE maximises its own modelled rate, less a price for its interference."""
