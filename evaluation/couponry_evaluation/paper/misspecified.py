"""Table 2: days that start with the wrong λ, played by the simulator."""

from couponry.config import PacerName
from couponry_evaluation.paper.findings import Findings, Run
from couponry_evaluation.simulation import load_scenario, simulate

_CITIES = {"E": ("paper-normal", 487_351, -0.024), "F": ("paper-hard", 544_109, -0.077)}
_PACERS: tuple[PacerName, ...] = ("fixed", "pid", "forecast")
_PRINTED = {
    ("E", "fixed"): (0.0418, 0.0106, -0.0060),
    ("E", "pid"): (0.0352, 0.0005, -0.0004),
    ("F", "fixed"): (0.0986, 0.0266, -0.0258),
    ("F", "pid"): (0.0306, 0.0004, -0.0004),
}
_FIGURES = "prices_differ", "objective_deviation", "signed_miss"


def table_2(run: Run) -> dict[str, Findings]:
    findings = Findings(
        "Table 2: a wrong starting λ",
        {
            "city": ("City", ""),
            "start_error": ("Error in λ", "+.1%"),
            "pacer": ("Pacer", ""),
            "prices_differ": ("Given another price", ".2%"),
            "objective_deviation": ("Revenue against the optimum", "+.2%"),
            "signed_miss": ("Average price against the floor", "+.3%"),
        },
    )
    for done, (city, (name, customers, error)) in enumerate(_CITIES.items()):
        run.progress(f"simulating city {city}", done / len(_CITIES))
        scenario = load_scenario(name).changed(customers=run.size(customers), start_error=error)
        # A smaller city gets fewer ticks, so that each still sees some purchases.
        scenario = scenario.changed(tick_seconds=min(scenario.tick_seconds / run.scale, 1800))
        seeds = run.rng.integers(2**32, size=run.size(5, least=1)).tolist()
        for pacer, result in simulate(scenario, _PACERS, seeds).items():
            row = {"city": city, "start_error": error, "pacer": pacer}
            row |= {figure: getattr(result, figure) for figure in _FIGURES}
            printed = zip(_FIGURES, _PRINTED.get((city, pacer), ()), strict=False)
            findings.rows.append(row | {f"printed_{figure}": value for figure, value in printed})
    return {"table_2": findings}
