"""The local model's constants, from searches on training drops such as `make tune-rules`.

The first row holds `model.CONSTANTS`. Traffic adds a row for each of `ladders.PACING_SCORES`.
"""

# fmt: off
# For all channels at once. `model-net` starts from these.
FOR_ALL = {
    "local": (
        0.69, 0, -6, -3.76, 2.15, 0.37, 1.54, -0.68, 0.97,
    ),
    "local-sum": (
        0.75, -0.14, -5.92, -4.45, -1.52, 0.66, -1.24, -0.61, 1.27,
    ),
    "local-deadlines": (
        0.2, 0.11, -4.6, -1.98, 2.13, 0.68, 0, -0.2, 0,
        0.16, 0.89, -0.95, -0.67, -0.03, -0.08, 0.18,
        0.03, 0.12, -0.7, -0.33, 1.04, 0.08, -0.05,
        -0.15, 0.09, 0.08, -0.24, 0.35, 0.3, -0.17,
    ),
}
FOR_THE_PAPER = {
    "local": (
        0.7, -0.03, -4.3, -3.05, 3.02, 0.17, 1.63, -0.97, 1.03,
    ),
    "local-sum": (
        0.95, -0.11, -4.85, -4.05, -0.87, 0.72, -0.62, 0.24, -0.44,
    ),
    "local-deadlines": (
        0.48, 0.02, -4.73, -3.02, 0.12, 0.6, 0, -0.2, -0.23,
        0.1, 0.68, -0.82, 0.1, -0.08, -0.01, -0.08,
        -0.03, 0, -0.48, -0.66, 0.99, 0.05, 0,
        0.02, -0.51, 0.31, -0.38, 0.24, 0.32, 0.05,
    ),
}
FOR_CITIES = {
    "local": (
        3.43, -0.01, -7.58, -11.19, 3.36, 0.19, 1.98, -0.61, 1.54,
    ),
    "local-sum": (
        6.62, 0.1, -5.98, -5.97, -2.08, 0.39, -1.26, 0.1, 0.79,
    ),
    "local-deadlines": FOR_ALL["local-deadlines"],
}
