"""The numerical results of Wang et al. (2023), as behind `cfenv reproduce`."""
