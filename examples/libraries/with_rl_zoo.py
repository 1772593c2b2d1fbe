"""Train PPO with RL Baselines3 Zoo's command, and score the model that it saves."""

import subprocess
import sys
import tempfile
from pathlib import Path

import cfenv

ENVIRONMENT = "CellFreeUplinkSimple-v0"
SETTINGS = Path(__file__).with_name("rl_zoo.yml")

with tempfile.TemporaryDirectory() as logs:
    # `--gym-packages cfenv` makes the Zoo import the package, which registers the environments.
    arguments = ["--algo", "ppo", "--env", ENVIRONMENT, "--gym-packages", "cfenv", "--seed", "0"]
    arguments += ["--conf-file", str(SETTINGS), "--log-folder", logs, "--eval-freq", "-1"]
    subprocess.run(
        [sys.executable, "-m", "rl_zoo3.train", *arguments, "--verbose", "0"], check=True
    )
    # The statistics of `normalize` are found in the run's folder.
    model = Path(logs) / "ppo" / f"{ENVIRONMENT}_1" / f"{ENVIRONMENT}.zip"
    print(cfenv.evaluate("no-precoding", model, tasks="lsfd-mr"))
