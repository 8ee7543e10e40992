"""A genome-wide study, from a PLINK file to its table and its Manhattan plot.

The cohort is generated, so the causes are known. It mixes two ancestries that also
differ in the trait, so many variants look like causes until principal components are
adjusted for. A file name as argument saves the plot.
"""

import sys
import tempfile
from pathlib import Path

import bed_reader
import numpy as np
import pandas as pd
from sklearn.decomposition import PCA

import jsp
from jsp.estimators import SparsePolyakRegressor

PEOPLE, CHROMOSOMES, EACH = 2000, 8, 750
CAUSES = [410, 1310, 1380, 2900, 4220, 5610]


def simulate(path: Path, seed: int) -> pd.DataFrame:
    """Write the .bed, .bim and .fam files, and return the table of people."""
    rng, count = np.random.default_rng(seed), CHROMOSOMES * EACH
    ancestry = rng.beta(0.5, 0.5, PEOPLE)
    calls, draws = np.empty((PEOPLE, count), np.int8, "F"), np.zeros((2, PEOPLE))
    for j in range(count):
        # Within a block of 25 variants, a haplotype mostly keeps its draw: linkage.
        if j % 25 == 0:
            frequency, drift = rng.uniform(0.2, 0.8), rng.normal(0, 0.12)
        renewed = rng.random(draws.shape) < (0.04 if j % 25 else 1)
        draws[renewed] = rng.random(renewed.sum())
        calls[:, j] = (draws < frequency + drift * ancestry).sum(axis=0)
    people = pd.DataFrame(index=[f"P{i:04}" for i in range(PEOPLE)])
    people["age"] = rng.integers(40, 70, PEOPLE)
    people["sex"] = rng.choice(["female", "male"], PEOPLE)
    people["height"] = (
        165
        + 12 * (people.sex == "male")
        - 0.15 * (people.age - 55)
        + 9 * ancestry
        + calls[:, CAUSES] @ [2.2, -1.6, 1.4, 1.8, -1.3, 1.5]
        + rng.normal(0, 5, PEOPLE)
    )
    calls[rng.random(calls.shape) < 0.01] = -127
    variants = np.arange(count)
    properties = {
        "iid": people.index,
        "sid": [f"snp{j}" for j in variants],
        "chromosome": 1 + variants // EACH,
        "bp_position": 4000 * (1 + variants % EACH),
        "allele_1": ["A"] * count,
        "allele_2": ["G"] * count,
    }
    bed_reader.to_bed(path, calls, properties)
    return people


def analyse(path: Path, people: pd.DataFrame, components: int) -> SparsePolyakRegressor:
    genotypes = jsp.matrices.open_bed(path)
    people = people.loc[genotypes.sample_ids]
    covariates = people[["age", "sex"]].copy()
    if components:
        # Thinned variants are enough for ancestry, and keep linkage out of it.
        thinned = np.asarray(genotypes[:, ::25])
        scores = PCA(components, random_state=0).fit_transform(thinned)
        covariates[[f"PC{k + 1}" for k in range(components)]] = scores
    X = jsp.matrices.hstack([covariates, genotypes])
    model = SparsePolyakRegressor(always_select=list(covariates))
    return model.fit(X, people.height)


def main(figure: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cohort.bed")
        people = simulate(path, 0)
        naive, model = (analyse(path, people, components) for components in (0, 4))
    print("causes:", ", ".join(f"snp{j}" for j in CAUSES))
    for name, each in ("without", naive), ("with", model):
        print(f"{name} components: {(~each.summary().forced).sum()} variants chosen")
    table = model.summary().query("~forced").set_index("term")
    shown = table[["chromosome", "position", "allele", "coefficient", "loss_added"]]
    print(shown.to_string(float_format="{:.3f}".format))
    if figure is not None:
        model.plot_manhattan().figure.savefig(figure, dpi=130, bbox_inches="tight")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
