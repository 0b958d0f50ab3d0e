"""Write survey.csv and totals.csv from `nr.example_data`. Then run answers.R again.

The files are kept because NumPy does not promise the same random numbers in every release.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import nrjax as nr

PEOPLE = 10  # of each town


def write(folder):
    survey, population = nr.example_data()
    survey = survey.groupby(["region", "town"]).head(PEOPLE).reset_index(drop=True)
    rng, psu = np.random.default_rng(0), survey.index // PEOPLE
    survey = survey.assign(
        w=survey["towns"] / 10 * survey["people"] / PEOPLE,
        psu=psu,
        pair=psu // 2,
        lonely=survey["region"].mask(psu == 0, "island"),
        residents=survey["region"].map(population["region"].value_counts()),
        coastal=psu % 10 < 4,
        owner=(survey["tenure"] == "owner").astype(int),
        band=np.digitize(survey["last_income"], [26_000, 40_000]),
        followed=rng.random(len(survey)) < np.where(survey["sex"] == "F", 0.4, 0.6),
    )
    for version in "123":
        drawn = survey["last_income"] * rng.lognormal(0, 0.3, len(survey))
        survey[f"income_{version}"] = survey["income"].fillna(drawn.round())
    survey.to_csv(folder / "survey.csv", index=False, float_format="%.10g")

    counts = [
        (name, level, count)
        for name in ("region", "sex")
        for level, count in population[name].value_counts().sort_index().items()
    ]
    rows = [*counts, ("age", None, population["age"].sum())]
    totals = pd.DataFrame(rows, columns=["variable", "level", "total"])
    totals.to_csv(folder / "totals.csv", index=False)


if __name__ == "__main__":
    write(Path(__file__).parent)
