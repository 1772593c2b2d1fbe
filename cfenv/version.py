"""The package's version, and the check of Gymnasium's. This imports nothing else of ours."""

import gymnasium

__version__ = "0.5.0"

if not hasattr(gymnasium.vector, "AutoresetMode"):
    raise ImportError(
        f"cfenv needs Gymnasium 1.2 or later, but {gymnasium.__version__} is installed, perhaps "
        "because another library such as d3rlpy pins it: run pip install 'gymnasium>=1.2'"
    )
