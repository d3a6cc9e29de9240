"""Where the modules of earlier releases are now, and the import hook that serves their old names."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Add a row when a released module moves; never remove one. A module that was divided lists all its parts.
MOVED = {
    "optimizer.alone": ["optimizer.bounds.lone_user"],
    "optimizer.barred_cuts": ["optimizer.problems.assembly.barred_cuts"],
    "optimizer.bound": ["optimizer.bounds.whole_network"],
    "optimizer.building": ["optimizer.problems.assembly.building"],
    "optimizer.channels": ["optimizer.problems.propagation.channels"],
    "optimizer.constraints": ["optimizer.problems.costs.constraints"],
    "optimizer.cost": ["optimizer.problems.costs.evaluator"],
    "optimizer.draws": ["optimizer.problems.random_streams"],
    "optimizer.explaining": ["optimizer.plans.explaining"],
    "optimizer.gains_file": ["optimizer.scenarios.gains_file"],
    "optimizer.loading": ["optimizer.scenarios.loading"],
    "optimizer.overrides": ["optimizer.scenarios.overrides"],
    "optimizer.plan": ["optimizer.plans.schema"],
    "optimizer.problem": ["optimizer.problems.problem"],
    "optimizer.problems.barred_cuts": ["optimizer.problems.assembly.barred_cuts"],
    "optimizer.problems.best_response": ["optimizer.problems.costs.best_response"],
    "optimizer.problems.building": ["optimizer.problems.assembly.building"],
    "optimizer.problems.channels": ["optimizer.problems.propagation.channels"],
    "optimizer.problems.constraints": ["optimizer.problems.costs.constraints"],
    "optimizer.problems.drawn_users": ["optimizer.problems.assembly.users"],
    "optimizer.problems.draws": ["optimizer.problems.costs.disturbances"],
    "optimizer.problems.evaluator": ["optimizer.problems.costs.evaluator"],
    "optimizer.problems.extras": ["optimizer.problems.problem"],
    "optimizer.problems.geography": ["optimizer.problems.propagation.geography"],
    "optimizer.problems.mean_gains": ["optimizer.problems.propagation.mean_gains"],
    "optimizer.problems.path_loss": ["optimizer.problems.propagation.path_loss"],
    "optimizer.problems.placing": ["optimizer.problems.assembly.placing"],
    "optimizer.problems.power_cap": ["optimizer.problems.costs.power_cap"],
    "optimizer.problems.rates": ["optimizer.problems.costs.rates"],
    "optimizer.problems.remembering": ["optimizer.problems.costs.remembering"],
    "optimizer.problems.work": ["optimizer.problems.costs.demands"],
    "optimizer.problems.workloads": ["optimizer.problems.assembly.profile_tables"],
    "optimizer.radio": ["optimizer.problems.costs.rates"],
    "optimizer.scenario": ["optimizer.scenarios.values", "optimizer.scenarios.schema"],
    "optimizer.scoring": ["optimizer.plans.conversion"],
    "optimizer.solvers.plus.chance": ["optimizer.solvers.plus.moving.random_picks"],
    "optimizer.solvers.plus.expected_cost": ["optimizer.solvers.plus.uncertainty.expected_cost"],
    "optimizer.solvers.plus.faded_links": ["optimizer.solvers.plus.uncertainty.faded_links"],
    "optimizer.solvers.plus.fading_tables": ["optimizer.solvers.plus.uncertainty.fading_tables"],
    "optimizer.solvers.plus.far_field": ["optimizer.solvers.plus.bookkeeping.far_field"],
    "optimizer.solvers.plus.goal": ["optimizer.solvers.plus.searching.goal"],
    "optimizer.solvers.plus.hearing": ["optimizer.solvers.plus.bookkeeping.hearing"],
    "optimizer.solvers.plus.hopping": ["optimizer.solvers.plus.searching.hopping"],
    "optimizer.solvers.plus.lanes": ["optimizer.solvers.plus.searching.lanes"],
    "optimizer.solvers.plus.matching": ["optimizer.solvers.plus.moving.hungarian"],
    "optimizer.solvers.plus.moves": ["optimizer.solvers.plus.moving.single_moves"],
    "optimizer.solvers.plus.pricing": ["optimizer.solvers.plus.bookkeeping.unit_prices"],
    "optimizer.solvers.plus.quoting": ["optimizer.solvers.plus.moving.offer_costs"],
    "optimizer.solvers.plus.records": ["optimizer.solvers.plus.bookkeeping.arrays"],
    "optimizer.solvers.plus.rematching": ["optimizer.solvers.plus.moving.deals"],
    "optimizer.solvers.plus.replanning": ["optimizer.solvers.plus.searching.replanning"],
    "optimizer.solvers.plus.rescuing": ["optimizer.solvers.plus.searching.rescuing"],
    "optimizer.solvers.plus.rounds": ["optimizer.solvers.plus.searching.rounds"],
    "optimizer.solvers.plus.schedule": ["optimizer.solvers.plus.searching.schedule"],
    "optimizer.solvers.plus.search": ["optimizer.solvers.plus.searching.search"],
    "optimizer.solvers.plus.seeding": ["optimizer.solvers.plus.searching.seeding"],
    "optimizer.solvers.plus.state": ["optimizer.solvers.plus.bookkeeping.changes"],
    "optimizer.sweep": ["optimizer.sweeps"],
    "optimizer.sweep.deadlines": ["optimizer.sweeps.deadlines"],
    "optimizer.sweep.experiment": ["optimizer.sweeps.experiment"],
    "optimizer.sweep.points": ["optimizer.sweeps.points"],
    "optimizer.sweep.running": ["optimizer.sweeps.running"],
    "optimizer.sweep.statistics": ["optimizer.sweeps.statistics"],
    "optimizer.sweep.workers": ["optimizer.sweeps.workers"],
    "optimizer.user_cost": ["optimizer.problems.costs.best_response"],
    "optimizer.user_table": ["optimizer.scenarios.user_table"],
    "profiler.branches": ["profiler.graph.branches"],
    "profiler.builtin": ["profiler.loading.builtin"],
    "profiler.calibration": ["profiler.measuring.calibration"],
    "profiler.capture": ["profiler.graph.capture"],
    "profiler.cifar": ["profiler.inputs.cifar"],
    "profiler.counting": ["profiler.graph.counting"],
    "profiler.crosscheck": ["profiler.measuring.crosscheck"],
    "profiler.cuts": ["profiler.graph.cuts"],
    "profiler.download": ["profiler.inputs.download"],
    "profiler.encoding": ["profiler.encodings.codec"],
    "profiler.example": ["profiler.calling.example"],
    "profiler.exporting": ["profiler.splitting.files.exporting"],
    "profiler.halves": ["profiler.splitting.halves"],
    "profiler.images": ["profiler.inputs.images"],
    "profiler.layers": ["profiler.graph.layers"],
    "profiler.loading.hugging_face": [
        "profiler.loading.transformers_weights",
        "profiler.loading.libraries.hugging_face",
    ],
    "profiler.loading.timm_models": ["profiler.loading.libraries.timm_models"],
    "profiler.loading.torchvision_models": ["profiler.loading.libraries.torchvision_models"],
    "profiler.network": ["profiler.graph.network"],
    "profiler.normalization": ["profiler.encodings.normalization"],
    "profiler.operators": ["profiler.graph.op_costs"],
    "profiler.saved_program": ["profiler.loading.saved_program"],
    "profiler.shapes": ["profiler.inputs.shapes"],
    "profiler.snapshot": ["profiler.calling.model_state"],
    "profiler.sources": ["profiler.loading.subject"],
    "profiler.splitting.exporting": ["profiler.splitting.files.exporting"],
    "profiler.splitting.half_files": ["profiler.splitting.files.half_files"],
    "profiler.splitting.onnx_files": ["profiler.splitting.files.onnx_files"],
    "profiler.splitting.portable": ["profiler.splitting.files.portable"],
    "profiler.timing": ["profiler.measuring.timing"],
    "profiler.user_code": ["profiler.loading.factories", "profiler.calling.failures"],
    "profiler.weights": ["profiler.loading.weights"],
    "splitcore.atomic": ["splitcore.files.atomic"],
    "splitcore.documents": ["splitcore.files.documents"],
    "splitcore.records": ["splitcore.files.records"],
    "splitcore.table": ["splitcore.files.table"],
    "splitcore.text": ["splitcore.files.text"],
    "splitplan.long_runs": ["splitplan.commands.long_runs"],
    "splitplan.model_inputs": ["splitplan.commands.inputs.models"],
    "splitplan.reports.advice_text": ["splitplan.reports.models.advice_text"],
    "splitplan.reports.plan_hints": ["splitplan.reports.networks.plan_hints"],
    "splitplan.reports.plan_page": ["splitplan.reports.networks.plan_page"],
    "splitplan.reports.plan_plots": ["splitplan.reports.networks.plan_plots"],
    "splitplan.reports.plan_text": ["splitplan.reports.networks.plan_text"],
    "splitplan.reports.profile_page": ["splitplan.reports.models.profile_page"],
    "splitplan.reports.profile_plots": ["splitplan.reports.models.profile_plots"],
    "splitplan.reports.profile_text": ["splitplan.reports.models.profile_text"],
    "splitplan.reports.replay_plots": ["splitplan.reports.models.replay_plots"],
    "splitplan.reports.run_text": ["splitplan.reports.models.run_text"],
    "splitplan.reports.simulation_page": ["splitplan.reports.networks.simulation_page"],
    "splitplan.reports.simulation_text": ["splitplan.reports.networks.simulation_text"],
    "splitplan.reports.sweep_plots": ["splitplan.reports.networks.sweep_plots"],
    "splitplan.run_inputs": ["splitplan.commands.inputs.runs"],
    "splitplan.runtime.backlog": ["splitplan.runtime.with_torch.backlog"],
    "splitplan.runtime.bundles.weights": ["splitplan.runtime.with_torch.bundle_weights"],
    "splitplan.runtime.bundles.writing": ["splitplan.runtime.with_torch.bundle_writing"],
    "splitplan.runtime.choosing": ["splitplan.runtime.device_side.choosing"],
    "splitplan.runtime.client": ["splitplan.runtime.device_side.answers", "splitplan.runtime.device_side.client"],
    "splitplan.runtime.computing": ["splitplan.runtime.server_side.computing"],
    "splitplan.runtime.device": ["splitplan.runtime.halves"],
    "splitplan.runtime.link": ["splitplan.runtime.wire.link"],
    "splitplan.runtime.metrics": ["splitplan.runtime.server_side.metrics"],
    "splitplan.runtime.prediction": ["splitplan.runtime.device_side.prediction"],
    "splitplan.runtime.protocol": ["splitplan.runtime.with_torch.protocol"],
    "splitplan.runtime.queueing": ["splitplan.runtime.server_side.queueing"],
    "splitplan.runtime.replay": ["splitplan.runtime.device_side.replay"],
    "splitplan.runtime.routes": ["splitplan.runtime.wire.routes"],
    "splitplan.runtime.server": ["splitplan.runtime.server_side.service", "splitplan.runtime.server_side.listening"],
    "splitplan.runtime.session": ["splitplan.runtime.wire.session"],
    "splitplan.runtime.torch_device": ["splitplan.runtime.with_torch.torch_device"],
    "splitplan.runtime.traces": ["splitcore.traces"],
    "splitplan.runtime.traces.columns": ["splitcore.traces.columns"],
    "splitplan.runtime.traces.files": ["splitcore.traces.files"],
    "splitplan.runtime.traces.rates": ["splitcore.traces.rates"],
    "splitplan.runtime.ways": ["splitplan.runtime.worthwhile_cuts"],
    "splitplan.scenario_inputs": ["splitplan.commands.inputs.scenarios"],
}


class OldNames:
    """Finds and loads the moved modules of one package."""

    def __init__(self, package: ModuleType) -> None:
        self._package = package

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        # While a user's model loads, its own `optimizer` or `profiler` stands in for ours.
        if name in MOVED and sys.modules.get(name.partition(".")[0]) is self._package:
            return ModuleSpec(name, self)  # type: ignore[arg-type]  # importlib.abc is slow to import
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        parts = [import_module(name) for name in MOVED[module.__name__]]
        if len(parts) == 1:  # the very same module, so that patching it under its old name still takes effect
            sys.modules[module.__name__] = parts[0]
            return
        for part in parts:
            vars(module).update({name: value for name, value in vars(part).items() if not name.startswith("__")})


def keep_old_names(package: str) -> None:
    """Call from each package that has lost a module. It can then be imported, or read as an attribute, as before."""
    module = sys.modules[package]
    if "." not in package:
        # First in line, or a moved package's modules would be loaded a second time under their old names.
        sys.meta_path.insert(0, OldNames(module))
    others = vars(module).get("__getattr__")

    def getattr_(name: str) -> Any:
        if f"{package}.{name}" in MOVED:
            return import_module(f"{package}.{name}")
        if others is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return others(name)

    vars(module)["__getattr__"] = getattr_
