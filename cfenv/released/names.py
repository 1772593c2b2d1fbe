"""Every name that a release had and today's code does not. To rename something, add a line."""

_REMOVED = "cfenv.released.removed"


def _each(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}{name}": f"{new}{name}" for name in names.split()}


# An old module's name, or "module:name", and where it is now. Renamed names are listed under the
# module that holds them today.
MOVED = {
    **_each("cfenv.io.", "cfenv.disk.", "containers files locks variables"),
    **_each("cfenv.io.", "cfenv.importers.", "arrays axes columns contents gains grids links"),
    **_each("cfenv.io.", "cfenv.importers.", "naming request sites spreadsheets tables units"),
    **_each("cfenv_agents.", "cfenv_agents.graph.", "hermitian joint_view total_correlation"),
    **_each("cfenv_agents.", "cfenv_agents.stored.", "cards inference storage"),
    **_each("cfenv_agents.sb3_", "cfenv_agents.sb3_models.", "archive spaces statistics"),
    **_each("cfenv.", "cfenv.support.", "arrays helptext plugins progress validation"),
    **_each("cfenv.", "cfenv.policies.", "batching leaders"),
    **_each("cfenv.envs.", "cfenv.episodes.", "actions dynamics rendering state still task"),
    **_each("cfenv.envs.", "cfenv.observations.", "graphs observer radio_entries"),
    **_each("cfenv.radio.", "cfenv.channels.", "drawing scenario"),
    "cfenv.benchmark.contests": "cfenv.benchmark.scorecards",
    "cfenv.benchmark.entrants": "cfenv.benchmark.submissions",
    "cfenv.checking": "cfenv.checks.promises",
    "cfenv.configs": "cfenv.disk.configs",
    "cfenv.envs.agents": "cfenv.policies.agents",
    "cfenv.envs.choices": "cfenv.episodes.actions",
    "cfenv.radio.budgets": "cfenv.choices.bits",
    "cfenv.envs.entries": "cfenv.knowledge.entries",
    "cfenv.envs.episodes": "cfenv.episodes.playing",
    "cfenv.envs.knowledge": "cfenv.knowledge.kinds",
    "cfenv.envs.observations": "cfenv.observations.layout",
    "cfenv.envs.slips": "cfenv.policies.coercion",
    "cfenv.envs.threads": "cfenv.support.threads",
    "cfenv.envs.wrappers": "cfenv.policies.relative",
    "cfenv.part_values": "cfenv.parts.values",
    "cfenv.radio.fronthaul": "cfenv.receivers.fronthaul",
    "cfenv.kernels.lowering": "cfenv.kernels.surgery.lowering",
    "cfenv_agents.fit": "cfenv_agents.stored.coverage",
    "cfenv_agents.links": "cfenv_agents.graph.inputs",
    "cfenv_agents.mlp": "cfenv_agents.sb3_models.mlp",
    "cfenv_agents.updates": "cfenv_agents.unfolded.updates",
    **_each("cfenv.episodes.rendering:", "cfenv.choices.precoders:", "STREAM_SHARE count_streams"),
    **_each("cfenv.benchmark.assembly:", "cfenv.benchmark.hardware:", "hardware"),
    **_each("cfenv.benchmark.results:", "cfenv.benchmark.records:", "CurvePoint Failure Run"),
    **_each("cfenv.benchmark.results:", "cfenv.benchmark.records:", "Scores TrainingBudget"),
    **_each("cfenv.benchmark.scoring:", "cfenv.benchmark.suite:", "CURVE_SHARE"),
    **_each(
        "cfenv.observations.layout:",
        "cfenv.observations.radio_entries:",
        "DECIBEL_SCALE from_decibels",
    ),
    **_each(
        "cfenv.observations.layout:",
        "cfenv.observations.radio_entries:",
        "ESTIMATE_BOUND GAIN_BOUND",
    ),
    **_each("cfenv.observations.layout:", "cfenv.episodes.still:", "SE_BOUND SE_SCALE"),
    **_each(
        "cfenv.choices.bits:", "cfenv.choices.pilot_matrices:", "checked_matrices pilot_energy"
    ),
    **_each("cfenv.choices.bits:", "cfenv.choices.pilot_matrices:", "orthogonal_matrices"),
    **_each("cfenv.episodes.actions:", "cfenv.choices.base:", "OWN_LEAD"),
    **_each("cfenv.leaderboard.plots:", "cfenv.display.figures:", "shortened"),
    **_each("cfenv.parts:", "cfenv.parts.registry:", "Registered _received"),
    **_each("cfenv.envs.vector:", "cfenv.envs.infos:", "info_of"),
    **_each("cfenv.io.layouts:", "cfenv.importers.arrays:", "FORMAT_VERSION"),
    **_each("cfenv.io.layouts:", "cfenv.importers.links:", "LAYOUTS"),
    **_each("cfenv.io.layouts:", "cfenv.importers.naming:", "FIELDS MATLAB_NAMES"),
    **_each("cfenv.jobs:", "cfenv.jobs.journal:", "JOURNAL_VERSION Journal"),
    **_each("cfenv.jobs:", "cfenv.jobs.processes:", "Job announce"),
    **_each("cfenv.jobs:", "cfenv.jobs.running:", "run_jobs single_threaded"),
    **_each("cfenv.kernels.cache:", "cfenv.kernels.surgery.cache:", "KernelCache"),
    **_each("cfenv.kernels.surgery.lowering:", "cfenv.kernels.jit:", "Function with_long_loops"),
    **_each("cfenv.channels.scenario:", "cfenv.radio.parameters:", "Decibels Power Weight"),
    **_each("cfenv_agents.graph:", "cfenv_agents.graph.model:", "GraphPrecoder Layer State"),
    **_each(
        "cfenv_agents.stored.storage:", "cfenv_agents.stored.cards:", "GENERAL MAX_BYTES SHIPPED"
    ),
    **_each("cfenv_agents.unfolded:", "cfenv_agents.unfolded.model:", "UNTRAINED Unfolded"),
    **_each("cfenv_agents.unfolded:", "cfenv_agents.unfolded.updates:", "UPDATES refine"),
    "cfenv.benchmark.scorecards:Contest": "cfenv.benchmark.scorecards:Scorecard",
    "cfenv.benchmark.scoring:build_players": "cfenv.benchmark.scoring:build_policies",
    "cfenv.benchmark.submissions:Entrant": "cfenv.benchmark.submissions:Submission",
    "cfenv.benchmark.submissions:Player": "cfenv.benchmark.submissions:LoadedPolicy",
    "cfenv.differentiable.drops:Dice": "cfenv.differentiable.drops:RandomSource",
    "cfenv.benchmark.suite:Part": "cfenv.benchmark.suite:SuiteTask",
    **_each("cfenv.importers.arrays:", "cfenv.importers.positions:", "coordinates"),
    "cfenv.importers.links:Links": "cfenv.importers.links:LinkArray",
    "cfenv.importers.request:Report": "cfenv.importers.request:Account",
    "cfenv.importers.tables:Table": "cfenv.importers.tables:TextTable",
    "cfenv.kernels.mr:Links": "cfenv.kernels.mr:MrLinks",
    "cfenv.receivers.base:Knowledge": "cfenv.receivers.base:Basis",
    "cfenv.receivers.compiled:MaximumRatio": "cfenv.receivers.compiled:MrProblem",
    "cfenv.receivers.readable:MaximumRatio": "cfenv.receivers.readable:MrProblem",
    "cfenv_agents.general.state:Links": "cfenv_agents.general.state:LinkModel",
    "cfenv_agents.graph.inputs:Links": "cfenv_agents.graph.inputs:LinkGraph",
    "cfenv_agents.kernels.general_links:Links": "cfenv_agents.kernels.general_links:LinkModel",
    "cfenv_agents.scheduler.features:Graph": "cfenv_agents.scheduler.features:SlotGraph",
    # What nothing needs any more is written out in `removed.py`.
    "cfenv.benchmark.scoring:REFERENCE": f"{_REMOVED}:_REFERENCE",
    **_each(
        "cfenv.episodes.playing:Episodes.", f"{_REMOVED}:_", "last_action last_spectral_efficiency"
    ),
    **_each("cfenv.released:", f"{_REMOVED}:_", "keep_sync_arguments"),
    **_each("cfenv.episodes.actions:", f"{_REMOVED}:_", "ActionEntry CHOICES DISCRETE"),
    **_each("cfenv.episodes.task:", f"{_REMOVED}:_", "DecisionName"),
    **_each("cfenv.parts:", f"{_REMOVED}:_", "fall_back"),
    **_each("cfenv.formulas.drawing:", f"{_REMOVED}:_", "link_shadowing"),
    **_each("cfenv.importers.gains:", f"{_REMOVED}:_", "read_gains"),
    **_each("cfenv.importers.sites:", f"{_REMOVED}:_", "network_from_table"),
    **_each("cfenv.importers.tables:TextTable.", f"{_REMOVED}:_", "under_header"),
    **_each("cfenv.io.layouts:", f"{_REMOVED}:_", "network_arguments"),
    **_each("cfenv.jobs.journal:Journal.", f"{_REMOVED}:_", "holds"),
    **_each("cfenv.kernels.mr:", f"{_REMOVED}:_", "model_with_workings quadratic_model rates"),
    **_each("cfenv_baselines.accelerated:", f"{_REMOVED}:_", "require_weighted_sum"),
}

# The old names of arguments and attributes, and today's.
WORDS = {
    "contests": "scorecards",
    "dice": "random",
    "entrant": "submission",
    "entrants": "submissions",
    "mended": "filter_rounding",
    "part": "suite_task",
    "parts": "tasks",
    "player": "loaded_policy",
    "players": "policies",
}
# By module: the functions that take such an argument, and the classes that have such an attribute.
REWORDED = {
    "cfenv.benchmark.cautions": "warn_if_trained_on",
    "cfenv.benchmark.scorecards": "Scorecard SharedRun",
    "cfenv.benchmark.scoring": "ScoringJob build_policies",
    "cfenv.benchmark.sensitivity": "amplifies_rounding sensitive_drops",
    "cfenv.benchmark.submissions": "Submission Submission.budget with_real_names",
    "cfenv.benchmark.suite": "Suite",
    "cfenv.benchmark.verification": "baseline_scores",
    "cfenv.differentiable.drops": "draw_networks",
    "cfenv.leaderboard.admission": "reasons_to_leave_out",
    "cfenv.observations.layout": "observed_problem problem_from_observation rebuild",
    "cfenv_baselines.traffic.slots": "SlotReader",
}
