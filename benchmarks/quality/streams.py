"""li-gd-plus against the other solvers over time; what planning again gains; and what a modem adds."""

import itertools
from typing import Any

import optimizer
from benchmarks.common import SHARED, UNTIMED, conclude, paper_scenario, print_table

_RIVALS = [name for name in optimizer.SOLVERS if name not in ("li-gd-plus", "gd")]
_BOLOGNA = SHARED / "mobility" / "bologna-fcd.xml.gz"
_INTERVALS_S = None, 10, 5, 2, 1


def stream(rate_hz: float, arrivals: str, speed_mps: float, **more: Any) -> dict[str, Any]:
    keys = {"frame_rate_hz": rate_hz, "arrivals": arrivals, "speed_mps": speed_mps}
    return {"traffic": more.pop("traffic", {}), **{f"users.{key}": value for key, value in keys.items()}, **more}


_SMALLER = {"users.count": 250, "radio.subchannels": 50, "radio.uplink_mhz": 2, "radio.downlink_mhz": 2}
_MOVING = {"mobility": "random-waypoint"}
_SCHEDULED, _POOLED = {"radio.access": "scheduled"}, {"edge.sharing": "pooled", "edge.units_per_ap": 4}
_EVENT_A3 = {"hysteresis_db": 3, "time_to_trigger_ms": 320}
CASES = {
    "At rest, 1 a second at random": stream(1, "poisson", 0),
    "At rest, 5 at random": stream(5, "poisson", 0),
    "At rest, 15 periodic": stream(15, "periodic", 0),
    "Walking, 5 periodic": stream(5, "periodic", 1.4),
    "15 m/s, 4 at random": stream(4, "poisson", 15),
    "Walking, 1 at random, 30 units an AP": stream(1, "poisson", 1.4) | {"edge.units_per_ap": 30},
    "At rest, 10 periodic, 60 units an AP": stream(10, "periodic", 0) | {"edge.units_per_ap": 60},
    "On waypoints, walking, 2 at random": stream(2, "poisson", 1.4, traffic=_MOVING),
    "The same, with UMi's path loss": stream(2, "poisson", 1.4, traffic=_MOVING) | {"radio.path_loss": "umi"},
    "Scheduled, walking, 6 at random": stream(6, "poisson", 1.4) | _SCHEDULED,
    "Scheduled, at rest, 10 periodic": stream(10, "periodic", 0) | _SCHEDULED,
    "Scheduled, walking, 2 at random, pools of 4": stream(2, "poisson", 1.4) | _SCHEDULED | _POOLED,
    "Reserved, at rest, 2 at random, pools of 4": stream(2, "poisson", 0) | _POOLED,
    "Scheduled, 15 m/s on waypoints under UMi, 2 at random, event A3": _SCHEDULED
    | stream(2, "poisson", 15, traffic=_MOVING | _EVENT_A3)
    | {"radio.path_loss": "umi"},
}


def replayed(problem: optimizer.Problem, solver: str) -> optimizer.Expected:
    found = optimizer.solve(problem, solver, certify=False).expected
    assert found
    return found


def walkers() -> bool:
    problem = optimizer.build_problem(paper_scenario(stream(1, "poisson", 1.4, traffic={"seconds": 30})))
    found = {solver: replayed(problem, solver) for solver in ("li-gd-plus", *_RIVALS)}
    blind = optimizer.simulate(problem, optimizer.solve(paper_scenario()), seconds=30)
    keys = stream(1, "poisson", 1.4, traffic={"seconds": 30}) | {"radio.access": "scheduled"}
    problem = optimizer.build_problem(paper_scenario(keys))
    others = {f"{solver}, scheduled": replayed(problem, solver) for solver in ("li-gd-plus", "edge-only")}
    rows = [
        [name, f"{x.cost:.3f}", f"{x.late_share:.1%}", f"{x.mean_latency_ms:.0f}"]
        for name, x in (found | {"li-gd-plus, not told": blind} | others).items()
    ]
    print_table(["The paper's network, walking", "Cost", "Late", "Mean ms"], rows)
    return min(found, key=lambda solver: found[solver].cost) == "li-gd-plus"


def other_streams() -> tuple[float, float]:
    """The worst cost over the best rival's; and the worst error in the late share."""
    rows, ratios, errors = [], [], []
    for name, changes in CASES.items():
        problem = optimizer.build_problem(paper_scenario(_SMALLER | changes))
        plan, (cost, rival) = optimizer.solve(problem), min((replayed(problem, each).cost, each) for each in _RIVALS)
        assert plan.expected and plan.predicted
        ratios.append(plan.expected.cost / cost)
        errors.append(abs(plan.expected.late_share - plan.predicted.late_share))
        late = f"{plan.expected.late_share:.1%}", f"{plan.predicted.late_share:.1%}"
        rows.append([name, f"{plan.expected.cost:.3f}", *late, f"{cost:.3f} (`{rival}`)"])
    print_table(["Users", "Cost", "Late", "Predicted", "Next best solver"], rows)
    return max(ratios), max(errors)


def bologna() -> optimizer.Scenario:
    radio = {"aps": 16, "ap_spacing_m": 500, "path_loss": "uma", "subchannels": 50, "max_bits_per_hz": 7.4063}
    users = {"model": UNTIMED / "vgg16.json", "frame_rate_hz": 2}
    return optimizer.Scenario(radio=radio, users=users, traffic={"mobility": _BOLOGNA})


def handovers() -> None:
    rows = []
    for access, rule in itertools.product(("reserved", "scheduled") * _BOLOGNA.exists(), ({}, _EVENT_A3)):
        keys = {f"traffic.{key}": value for key, value in rule.items()} | {"radio.access": access}
        found = optimizer.simulate(optimizer.override(bologna(), keys), solver="edge-only", seconds=30, replan_s=1)
        every_s = found.requests / 2 / found.handovers
        rows.append([f"{access}, {'event A3' if rule else 'strongest'}", f"{every_s:.1f}", f"{found.late_share:.1%}"])
    print_table(["Bologna, `edge-only` each second", "Seconds between a vehicle's handovers", "Late"], rows)


def planning_again() -> bool:
    scenarios = {"`street`": optimizer.load_scenario("street")}
    if _BOLOGNA.exists():
        scenarios["Bologna"] = bologna()
    rows, gains = [], []
    for name, scenario in scenarios.items():
        changes = ({"traffic.replan_s": every_s, "traffic.seconds": 30} for every_s in _INTERVALS_S)
        found = [
            replayed(optimizer.build_problem(optimizer.override(scenario, each)), "li-gd-plus") for each in changes
        ]
        rows.append([name, *(f"{each.late_share:.1%}, {each.cost:.3f}" for each in found)])
        gains += [each.cost < found[0].cost for each in found[1:]]
    print_table(["Late, and cost", *(f"Every {each} s" if each else "Held" for each in _INTERVALS_S)], rows)
    return all(gains)


def modems() -> None:
    plan, rows = optimizer.solve(paper_scenario()), []
    cases: dict[str, dict[str, Any]] = {"None, as in the paper": {}, "Wi-Fi": {"users.modem": "wifi"}}
    cases["LTE, without its tail"] = {"users.modem": "lte", "users.radio_tail_s": 0}
    cases["LTE, 5 requests a second"] = {"users.modem": "lte", "users.frame_rate_hz": 5}
    cases["LTE, a lone request"] = {"users.modem": "lte"}
    for name, changes in cases.items():
        problem = optimizer.build_problem(paper_scenario(changes | {"snapshot": True}))
        local_j, kept_j = (
            optimizer.evaluate(problem, decision).energy_j.mean()
            for decision in (problem.all_on_device(), optimizer.to_decision(problem, plan))
        )
        anew = optimizer.solve(problem).summary
        assert anew
        rows.append([name, f"{local_j / kept_j:.2f}x", f"{anew.energy_reduction:.2f}x", f"{anew.offloading_share:.0%}"])
    print_table(["Modem", "Energy reduction, the paper's plan", "Planned for it", "Who then offload"], rows)


def main() -> None:
    cheapest, (ratio, error), gains = walkers(), other_streams(), planning_again()
    handovers()
    modems()
    conclude(
        {
            "li-gd-plus is the cheapest in every case, or within 1%": cheapest and ratio < 1.01,
            "it predicts the late share within 3 points": error <= 0.03,
            "planning again beats the first plan held": gains,
        }
    )


if __name__ == "__main__":
    main()
