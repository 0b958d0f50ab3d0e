"""How often intervals hold the truth, over designs, steps, estimands and variance methods."""

import re
from dataclasses import dataclass
from pathlib import Path

import nrjax as nr
from bench.coverage.designs import FRACTIONS
from bench.coverage.grid import CASES, VARIANCES, WRONG_MODELS, Case
from bench.report import Options, progress, table

COVERAGE, RATIO, SILENT_BELOW = (0.935, 0.965), (0.9, 1.1), 0.9
REPLICATES = 2000
_ERRORS_ALLOWED = 2  # Monte Carlo standard errors


@dataclass(frozen=True)
class Cell:
    """One number of one case at one fraction. `warned` is the share with a warning or error."""

    case: Case
    fraction: float
    term: str
    ratio: float
    ratio_error: float
    coverage: float
    coverage_error: float
    failed: int
    warned: float

    @property
    def holds(self) -> bool:
        checks = (
            (self.ratio, self.ratio_error, RATIO),
            (self.coverage, self.coverage_error, COVERAGE),
        )
        return all(
            low - _ERRORS_ALLOWED * error <= value <= high + _ERRORS_ALLOWED * error
            for value, error, (low, high) in checks
        )

    @property
    def silent(self) -> bool:
        """Whether it is far off, and most samples got no warning."""
        return not self.coverage >= SILENT_BELOW and self.warned < 0.5

    def row(self) -> list[str]:
        case = self.case
        return [
            *(
                case.method,
                case.plan,
                case.estimand,
                case.variance,
                f"{self.fraction:g}",
                self.term,
            ),
            f"{self.ratio:.2f} ± {self.ratio_error:.2f}",
            f"{100 * self.coverage:.1f} ± {100 * self.coverage_error:.1f}",
            str(self.failed),
            f"{self.warned:.0%}",
            "yes" if self.holds else "**no**",
        ]


def cells_of(case: Case, replicates: int = REPLICATES, folder: Path | None = None) -> list[Cell]:
    """Run one case, or what is left of it in its own checkpoint under `folder`."""
    study = nr.simulate(
        case.draw,
        {"estimator": case.estimator},
        case.design,
        replicates=replicates,
        scenarios=[case.scenario(fraction) for fraction in FRACTIONS],
        variance=VARIANCES[case.variance],
        checkpoint=folder and folder / re.sub(r"\W+", "-", str(case)),
    )
    return [
        Cell(
            case,
            row["fraction"],
            row.get("term", ""),
            1 + row["variance_relative_bias"],
            row["variance_relative_bias_mcse"],
            row["coverage"],
            row["coverage_mcse"],
            replicates - row["standard_errors"],
            1 - (row["estimates"] - row["warned"]) / replicates,
        )
        for row in study.summary().to_dict("records")
    ]


def report(options: Options) -> str:
    """Variance ratios and coverage, under models that are right. It runs only when named."""
    cells: list[Cell] = []
    cases = CASES + WRONG_MODELS * ("wrong" in options.only)
    for case in (case for case in cases if re.search(options.only, str(case))):
        progress(f"coverage: {case}")
        cells += cells_of(case, options.shrink(REPLICATES), options.checkpoint)
    header = ["Steps", "Design", "Estimand", "Variance", "f", "Term", "Variance ratio"]
    header += ["Coverage, %", "Failed", "Warned", "Holds"]
    verdict = (
        f"{sum(cell.holds for cell in cells)} of {len(cells)} cells cover {COVERAGE[0]:.1%} to "
        f"{COVERAGE[1]:.1%} with a ratio of {RATIO[0]} to {RATIO[1]}, give or take "
        f"{_ERRORS_ALLOWED} Monte Carlo errors. {sum(cell.silent for cell in cells)} cover under "
        f"{SILENT_BELOW:.0%} without a warning."
    )
    return f"{table('Coverage', header, [cell.row() for cell in cells])}\n\n{verdict}"
