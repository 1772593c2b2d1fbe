PYTHON ?= python3
VENV ?= .venv
BIN ?= $(VENV)/bin
WORKERS ?= 2
# The release that the shipped weights were trained with. TORCH=torch takes the newest.
TORCH ?= torch==2.13.0
# What the other targets wait for. INSTALLED= BIN=... uses an environment of your own.
INSTALLED ?= $(VENV)/.installed

BASELINES := no-precoding random eigenbeam wmmse iwmmse iwmmse-fast
SOLVERS := iwmmse-converged gradient mse-pilots
LEARNED := gnn unfolded ppo ppo-mlp sac

.PHONY: demo test lint speed leaderboard paper weights tune-traffic ablation

demo: $(INSTALLED)
	$(BIN)/cfenv evaluate $(BASELINES) $(LEARNED) --suite quick --out results/demo --overwrite
	$(BIN)/cfenv leaderboard results/demo

test: $(INSTALLED)
	$(BIN)/python -m pytest -q -n $(WORKERS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

speed: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py

leaderboard: $(INSTALLED)
	for suite in core-v1 frontier-v1; do \
		$(BIN)/cfenv evaluate $(BASELINES) $(SOLVERS) $(LEARNED) --suite $$suite \
			--out leaderboard --workers $(WORKERS) --overwrite || exit 1; \
	done
	$(BIN)/cfenv leaderboard leaderboard

paper: $(INSTALLED)
	$(BIN)/cfenv reproduce --out docs/paper --workers $(WORKERS) --overwrite

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "$(TORCH)" -e ".[dev]"
	touch $@

# The shipped policies, as AGENT.TASK.SEED. Delete a file in agents/weights to train it again.
OTHER_TASKS := lsfd-lmmse centralized weighted haar
RUNS := $(foreach seed,0 1 2,gnn.lsfd-mr.$(seed) ppo.lsfd-mr.$(seed)) \
	$(foreach task,$(OTHER_TASKS) joint-pilots,gnn.$(task).0) \
	$(foreach task,lsfd-mr $(OTHER_TASKS),unfolded.$(task).0) \
	$(foreach seed,0 1 2,scheduler.deadlines.$(seed) scheduler.battery.$(seed)) \
	sac.small.0 ppo-mlp.lsfd-mr.0 ppo-mlp.small.0
part = $(word $(1),$(subst ., ,$*))

weights: $(RUNS:%=agents/weights/%.safetensors)

$(filter agents/weights/unfolded.%,$(RUNS:%=agents/weights/%.safetensors)): \
	agents/weights/unfolded.%: | agents/weights/gnn.%

agents/weights/%.safetensors: | $(INSTALLED)
	$(BIN)/cfenv train $(call part,1) --task $(call part,2) --seed $(call part,3) --out runs/$*
	mkdir -p docs/curves
	cp runs/$*/curve.csv docs/curves/$*.csv
	cp runs/$*/policy.safetensors $@

# The constants of the urgency rule, for baselines/traffic/urgency.py.
tune-traffic: $(INSTALLED)
	$(BIN)/python benchmarks/tune_urgency.py deadlines
	$(BIN)/python benchmarks/tune_urgency.py battery

# The scheduler's training with a discount of 0, scored on the test episodes.
ablation: $(INSTALLED)
	$(BIN)/cfenv train scheduler --task deadlines --set discount=0 --out runs/scheduler-discount-0
	cp runs/scheduler-discount-0/curve.csv docs/curves/scheduler-discount-0.deadlines.0.csv
	$(BIN)/cfenv evaluate runs/scheduler-discount-0 --suite traffic-v1 --task deadlines \
		--out docs/ablations --workers $(WORKERS) --overwrite
