"""A study from a raw table to its results: does a treatment lengthen survival?

The registry is generated, so the answer is known. Doctors chose whom to treat, and gave
the treatment to the frailer patients. A file name as argument saves the forest plot.
"""

import sys

import numpy as np
import pandas as pd

from jsp.estimators import SelectionInference, SparsePolyakCox

PATIENTS, HOSPITALS, MARKERS = 1200, 60, 80
TRUE_RATIO = 0.7


def simulate(seed: int) -> pd.DataFrame:
    """A row for each patient, with text, numbers and gaps, as a registry has them."""
    rng = np.random.default_rng(seed)
    markers = rng.normal(size=(PATIENTS, MARKERS))
    markers[:, 1:] = 0.9 * markers[:, 1:] + 0.4 * markers[:, :-1]
    table = pd.DataFrame(markers).add_prefix("marker ")
    table["age, decades"] = rng.normal(6.5, 1, PATIENTS).round(1)
    table["stage"] = rng.choice(["I", "II", "III"], PATIENTS, p=[0.4, 0.35, 0.25])
    table["smoker"] = rng.choice(["no", "yes", None], PATIENTS, p=[0.6, 0.3, 0.1])
    table["region"] = rng.choice(["east", "north", "south", "west"], PATIENTS)
    table["hospital"] = rng.integers(HOSPITALS, size=PATIENTS)

    # Marker 7 weighs heavily with the doctors, but only a little on survival.
    frailty = table["marker 7"] + 0.6 * (table["age, decades"] - 6.5)
    treated = frailty + rng.logistic(size=PATIENTS) / 1.5 > 0
    table["arm"] = np.where(treated, "treated", "control")
    log_hazard = (
        np.log(TRUE_RATIO) * treated
        + 0.4 * (table["age, decades"] - 6.5)
        + table["stage"].map({"I": 0.0, "II": 0.4, "III": 1.0})
        + 0.12 * table["marker 7"]
        + 0.4 * table["marker 21"]
        - 0.35 * table["marker 55"]
        + rng.normal(0, 0.15, HOSPITALS)[table["hospital"]]
    )
    death, last_seen = (
        rng.exponential(48 / np.exp(log_hazard)),
        rng.uniform(12, 72, PATIENTS),
    )
    table["months"], table["died"] = (
        np.ceil(np.minimum(death, last_seen)),
        death < last_seen,
    )
    return table


def analyse(table: pd.DataFrame) -> SelectionInference:
    """The treatment is forced in, and patients of one hospital may be alike."""
    X, y = table.drop(columns=["months", "died", "hospital"]), table[["months", "died"]]
    model = SparsePolyakCox(always_select=["arm"], missing="level")
    return SelectionInference(model).fit(X, y, groups=table["hospital"])


def main(figure: str | None = None) -> None:
    table = simulate(0)
    inference = analyse(table)
    model, results = inference.estimator_, inference.summary().set_index("term")
    print(f"{model.n_samples_:.0f} patients, {model.n_events_:.0f} deaths")
    deaths, months = table.groupby("arm")[["died", "months"]].sum().T.to_numpy()
    control, treated = deaths / months
    crude = treated / control
    print(f"true hazard ratio {TRUE_RATIO}, crude ratio of rates {crude:.2f}\n")
    chosen = results[results.frequency > 0]
    shown = chosen[["forced", "ratio", "ratio_lower", "ratio_upper", "p_value"]]
    print(
        shown.to_string(
            float_format="{:.2f}".format, formatters={"p_value": "{:.1e}".format}
        )
    )
    if figure is not None:
        inference.plot_forest().figure.savefig(figure, dpi=130, bbox_inches="tight")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
