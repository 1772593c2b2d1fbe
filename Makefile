PYTHON ?= python3
VENV ?= .venv
BIN ?= $(VENV)/bin
WORKERS ?= 2
# The release that the shipped weights were trained with. Where it has no build, pip picks another.
TORCH ?= torch==2.13.0
# The newest Python that all our dependencies have wheels for.
NEWEST ?= 3.14
# What the other targets wait for. INSTALLED= BIN=... uses an environment of your own.
INSTALLED ?= $(VENV)/.installed
# The tests start many processes, and each would otherwise compile all our modules again.
unexport PYTHONDONTWRITEBYTECODE

BASELINES := no-precoding random eigenbeam wmmse iwmmse iwmmse-fast
SOLVERS := iwmmse-converged gradient
LEARNED := gnn unfolded ppo ppo-mlp sac
TRAFFIC := no-precoding iwmmse max-weight triage urgency scheduler

# Who stands on each suite's leaderboard.
core-v1 := $(BASELINES) iwmmse-fast-32 iwmmse-hurried $(SOLVERS) $(LEARNED) general
frontier-v1 := $(BASELINES) $(SOLVERS) separated-pilots mse-pilots gnn general
frontier-v2 := no-precoding iwmmse iwmmse-fast gradient separated-pilots gnn general
traffic-v1 := $(TRAFFIC) planner
field-v1 := $(BASELINES) $(SOLVERS) power-control general unfolded
city-v1 := $(BASELINES) iwmmse-fast-32 iwmmse-hurried $(SOLVERS) iwmmse-search general unfolded
partial-v1 := no-precoding iwmmse iwmmse-fast gradient general triage urgency planner scheduler \
	bayesian local-model model-net
transfer-v1 := no-precoding iwmmse iwmmse-fast gradient general bayesian local-model model-net
pilots-v1 := no-precoding iwmmse random-pilots greedy-pilots textbook-pilots colouring contamination \
	choice-search pilot-net
downlink-v1 := equal-split fractional wmmse gradient power-net
SUITES := core-v1 frontier-v1 frontier-v2 traffic-v1 field-v1 city-v1 partial-v1 transfer-v1 \
	pilots-v1 downlink-v1
LEARNERS := reinforce backprop graph-ppo stock-ppo stock-sac
# The tasks of the solvers' view.
SOLVED := lsfd-mr lsfd-lmmse city max-min

.PHONY: demo demo-solvers demo-learners test test-long test-gpu lint docs oldest newest checked-bounds speed leaderboard leaders paper weights \
	tune-rules tune-traffic tune-learners ablation pictures frontier best-known

# A few drops of four tasks that tell the story.
DEMO := results/demo-board
demo: $(INSTALLED:%.installed=%.core)
	@echo "Scoring four tasks. The first run also compiles the kernels."
	@$(MAKE) --no-print-directory --silent -j2 demo-solvers demo-learners
	@$(BIN)/cfenv leaderboard $(DEMO) --brief

in_demo = $(BIN)/cfenv evaluate $(1) --out $(DEMO) --overwrite --quiet
demo-solvers:
	$(call in_demo,no-precoding eigenbeam iwmmse-fast iwmmse-fast-32 general --suite quick \
		--task lsfd-mr --task lsfd-lmmse)
demo-learners:
	$(call in_demo,no-precoding local-model model-net --suite quick-partial --task local)
	$(call in_demo,triage urgency planner scheduler --suite quick-traffic --task deadlines)

test: $(INSTALLED)
	$(BIN)/python -m pytest -q -n $(WORKERS) --dist worksteal --ignore tests/libraries -m "not long"

# The examples, the shipped policies' scores, and the tests that start many processes.
test-long: $(INSTALLED)
	$(BIN)/python -m pytest -q -n $(WORKERS) --dist worksteal --ignore tests/libraries -m long

# The tests of devices on a GPU, against the CPU's values, and then its rates.
GPU ?= cuda
test-gpu: $(INSTALLED)
	CFENV_TEST_DEVICE=$(GPU) $(BIN)/python -m pytest -q -x tests/devices
	$(BIN)/python benchmarks/throughput.py $(GPU)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, in site/. This also runs the tutorial.
docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

# The oldest supported libraries, which are also the ones that the other RL libraries accept.
oldest: .venv-oldest/.installed
	.venv-oldest/bin/python -m pytest -q -n $(WORKERS) --dist worksteal tests/libraries tests/envs \
		tests/receivers \
		tests/agents/test_compiled.py::test_the_elementary_functions \
		tests/agents/test_compiled.py::test_general_on_any_network

# The wheel on the newest Python, away from the sources: the quick tests, and the README's example.
newest: .venv-newest/.installed
	rm -rf build .venv-newest/trial && mkdir .venv-newest/trial
	.venv-newest/bin/python -m pip wheel --quiet --no-deps -w .venv-newest/trial .
	.venv-newest/bin/python -m pip install --quiet --force-reinstall --no-deps .venv-newest/trial/*.whl
	cp -r tests examples docs *.md pyproject.toml .venv-newest/trial
	cd .venv-newest/trial && ../bin/python -m pytest -q -n $(WORKERS) --dist worksteal \
		tests/envs/test_single.py tests/envs/test_vector.py tests/traffic/test_rules.py \
		tests/receivers/test_reference_cases.py tests/parts/test_values.py \
		tests/benchmark/test_evaluation.py \
		"tests/project/test_docs.py::test_a_pages_examples[README.md]"

# The receivers' kernels, with every index checked.
checked-bounds: $(INSTALLED)
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -q -n $(WORKERS) \
		--dist worksteal tests/receivers \
		tests/radio/test_field_scenarios.py::test_the_kernels_draw_what_the_formulas_do

speed: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/vectors.py
	$(BIN)/python benchmarks/throughput.py
	$(BIN)/python benchmarks/downlink_speed.py
	$(BIN)/python benchmarks/data_sets.py

leaderboard: $(SUITES:%=score-%) $(SOLVED:%=converge-%) $(LEARNERS:%=learn-%)
	$(BIN)/cfenv leaderboard leaderboard
	$(BIN)/python benchmarks/interval_coverage.py

score-%: $(INSTALLED)
	$(BIN)/cfenv evaluate $($*) --suite $* --out leaderboard --workers $(WORKERS) --overwrite

learn-%: $(INSTALLED)
	$(BIN)/cfenv evaluate-learner $* --suite learning-v1 --out leaderboard --workers $(WORKERS) --overwrite

tune-learners: $(INSTALLED)
	$(BIN)/python benchmarks/tune_learners.py

converge-%: $(INSTALLED)
	$(BIN)/cfenv convergence iwmmse iwmmse-fast gradient --task $* --drops 20 --split test \
		--out leaderboard --overwrite

# Delete a file in leaderboard/best-known to search that task again.
best-known: $(INSTALLED)
	$(BIN)/python benchmarks/best_known.py

# Which policies `best-classical` and `best-learned` stand for.
leaders: $(INSTALLED)
	$(BIN)/python benchmarks/leaders.py

paper: $(INSTALLED)
	$(BIN)/cfenv reproduce --out docs/paper --workers $(WORKERS) --overwrite

pictures: $(INSTALLED)
	$(BIN)/python benchmarks/pictures.py
	$(BIN)/python benchmarks/learning_curves.py

frontier: $(INSTALLED)
	$(BIN)/python benchmarks/frontier.py

define make_environment
	$(or $(2),$(PYTHON) -m venv $(@D))
	$(@D)/bin/python -m pip install --quiet "$(TORCH)" \
		|| echo "$(TORCH) could not be installed, so pip will choose another release of torch."
	$(@D)/bin/python -m pip install --quiet $(1)
	$(if $(3),$(@D)/bin/python -m pip install --quiet $(3))
	touch $@
endef

# The demo needs no torch, and the rest adds to its environment.
$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed: $(VENV)/.core
	$(call make_environment,-e ".[dev]",@true)

# A comma would split the arguments of `call`.
TEST_EXTRAS := .[agents,multiagent,test]
.venv-oldest/.installed: pyproject.toml .ci/oldest.txt examples/libraries/requirements.txt
	$(call make_environment,$(addprefix -r ,$(filter %.txt,$^)) -e "$(TEST_EXTRAS)",,--no-deps d3rlpy==2.8.1)

NEWEST_ENVIRONMENT := python$(NEWEST) -m venv .venv-newest 2>/dev/null \
	|| micromamba create -q -y -p $(CURDIR)/.venv-newest -c conda-forge python=$(NEWEST) pip
.venv-newest/.installed: pyproject.toml
	$(call make_environment,"$(TEST_EXTRAS)",$(NEWEST_ENVIRONMENT))

# The shipped policies, as AGENT.TASK.SEED. Delete a file in agents/weights to train it again.
OTHER_TASKS := lsfd-lmmse centralized weighted haar
GENERAL_TASKS := city city-lmmse city-centralized clusters rician proportional-fair
FINE_TUNED := $(addprefix general.,sounded.0 sounded.1 sounded.2 joint-pilots.0 fronthaul.0 \
	free-pilots.0)
RUNS := $(foreach seed,0 1 2,gnn.lsfd-mr.$(seed) ppo.lsfd-mr.$(seed) general.all.$(seed)) \
	$(foreach task,$(OTHER_TASKS) joint-pilots,gnn.$(task).0) \
	$(foreach task,lsfd-mr $(OTHER_TASKS) $(GENERAL_TASKS),unfolded.$(task).0) \
	$(foreach seed,0 1 2,scheduler.deadlines.$(seed) scheduler.battery.$(seed)) \
	$(FINE_TUNED) \
	$(foreach task,local local-sum local-deadlines sounded, \
		$(foreach seed,0 1 2,model-net.$(task).$(seed))) \
	$(foreach seed,0 1 2,pilot-net.pilot-choice.$(seed) power-net.downlink.$(seed)) \
	sac.small.0 ppo-mlp.lsfd-mr.0 ppo-mlp.small.0
part = $(word $(1),$(subst ., ,$*))
unfolded = $(1:%=agents/weights/unfolded.%.0.safetensors)

weights: $(RUNS:%=agents/weights/%.safetensors)

$(call unfolded,lsfd-mr $(OTHER_TASKS)): agents/weights/unfolded.%: | agents/weights/gnn.%
$(call unfolded,$(GENERAL_TASKS)): | agents/weights/general.all.0.safetensors
$(FINE_TUNED:%=agents/weights/%.safetensors): | agents/weights/general.all.0.safetensors

agents/weights/%.safetensors: | $(INSTALLED)
	$(BIN)/cfenv train $(call part,1) $(addprefix --task ,$(filter-out all,$(call part,2))) \
		--seed $(call part,3) --out runs/$*
	mkdir -p docs/curves
	cp runs/$*/curve.csv docs/curves/$*.csv
	$(BIN)/python benchmarks/ship_weights.py runs/$*/policy.safetensors $@

# The constants of the classical policies. Each search prints those to put into its policy's file.
tune-rules tune-traffic: $(INSTALLED)
	for task in deadlines battery sounded-deadlines \
		$(foreach task,local local-sum local-deadlines,all.$(task) paper.$(task) city.$(task)); do \
		$(BIN)/python benchmarks/tune_rules.py $$task | tail -1; done
	$(BIN)/python benchmarks/triage_factors.py
	$(BIN)/python benchmarks/tune_settings.py
	$(BIN)/python benchmarks/tune_colouring.py
	$(BIN)/python benchmarks/tune_fractional.py

# The scheduler's training with a discount of 0, why gnn fails in a city, and general's choices.
ablation: $(INSTALLED)
	$(BIN)/cfenv train scheduler --task deadlines --set discount=0 --out runs/scheduler-discount-0
	cp runs/scheduler-discount-0/curve.csv docs/curves/scheduler-discount-0.deadlines.0.csv
	$(BIN)/python benchmarks/general_ablation.py
