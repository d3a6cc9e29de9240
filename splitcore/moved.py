"""Where the modules of earlier releases are now, and the import hook that serves their old names."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Add a row when a released module moves; never remove one. A module that was divided lists all its parts.
MOVED = {
    "optimizer.alone": ["optimizer.bounds.lone_user"],
    "optimizer.barred_cuts": ["optimizer.problems.barred_cuts"],
    "optimizer.bound": ["optimizer.bounds.whole_network"],
    "optimizer.building": ["optimizer.problems.building"],
    "optimizer.channels": ["optimizer.problems.channels"],
    "optimizer.constraints": ["optimizer.problems.constraints"],
    "optimizer.cost": ["optimizer.problems.evaluator"],
    "optimizer.draws": ["optimizer.problems.random_streams"],
    "optimizer.explaining": ["optimizer.plans.explaining"],
    "optimizer.gains_file": ["optimizer.scenarios.gains_file"],
    "optimizer.loading": ["optimizer.scenarios.loading"],
    "optimizer.overrides": ["optimizer.scenarios.overrides"],
    "optimizer.plan": ["optimizer.plans.schema"],
    "optimizer.problem": ["optimizer.problems.problem"],
    "optimizer.radio": ["optimizer.problems.rates"],
    "optimizer.scenario": ["optimizer.scenarios.values", "optimizer.scenarios.schema"],
    "optimizer.scoring": ["optimizer.plans.conversion"],
    "optimizer.sweep": ["optimizer.sweeps"],
    "optimizer.sweep.deadlines": ["optimizer.sweeps.deadlines"],
    "optimizer.sweep.experiment": ["optimizer.sweeps.experiment"],
    "optimizer.sweep.points": ["optimizer.sweeps.points"],
    "optimizer.sweep.running": ["optimizer.sweeps.running"],
    "optimizer.sweep.statistics": ["optimizer.sweeps.statistics"],
    "optimizer.sweep.workers": ["optimizer.sweeps.workers"],
    "optimizer.user_cost": ["optimizer.problems.best_response"],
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
    "profiler.exporting": ["profiler.splitting.exporting"],
    "profiler.halves": ["profiler.splitting.halves"],
    "profiler.images": ["profiler.inputs.images"],
    "profiler.layers": ["profiler.graph.layers"],
    "profiler.network": ["profiler.graph.network"],
    "profiler.normalization": ["profiler.encodings.normalization"],
    "profiler.operators": ["profiler.graph.op_costs"],
    "profiler.saved_program": ["profiler.loading.saved_program"],
    "profiler.shapes": ["profiler.inputs.shapes"],
    "profiler.snapshot": ["profiler.calling.model_state"],
    "profiler.sources": ["profiler.loading.subject"],
    "profiler.timing": ["profiler.measuring.timing"],
    "profiler.user_code": ["profiler.loading.factories", "profiler.calling.failures"],
    "profiler.weights": ["profiler.loading.weights"],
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
