"""Imitate I-WMMSE offline with d3rlpy, from a training set, and score that.

d3rlpy pins Gymnasium 1.0, but works on ours. After installing it, run pip install "gymnasium>=1.2".
"""

import tempfile

import d3rlpy
import numpy as np

import cfenv

with tempfile.TemporaryDirectory() as folder:
    cfenv.datasets.write_dataset(folder, "small", drops=1000, observation="flat-compact")
    examples = cfenv.datasets.load_dataset(folder)[:]

# d3rlpy wants no empty episodes, so all drops form one.
ends = np.arange(1000) == 999
dataset = d3rlpy.dataset.MDPDataset(examples["observation"], examples["action"], examples["score"], ends)
d3rlpy.seed(0)
model = d3rlpy.algos.BCConfig().create()
model.fit(dataset, 500, 500, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)


def imitation(env: cfenv.CellFreeUplinkEnv) -> cfenv.Policy:
    """The model as a policy."""
    return lambda observation: model.predict(observation[None])


vars(imitation)["observation"] = "flat-compact"
print(cfenv.evaluate("no-precoding", imitation, tasks="small"))
