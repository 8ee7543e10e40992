"""The parts of `make bench-genotypes`, at a small size."""

import bed_reader
import numpy as np
import pytest

from benchmarks.genotypes import biobank, fits, simulate


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return simulate.simulated(tmp_path_factory.mktemp("study"), 301, 900)


def test_the_files_have_linkage_gaps_and_the_heritability(study):
    calls, traits = bed_reader.open_bed(study.test).read(), np.load(study.traits)
    assert np.isnan(calls).mean() == pytest.approx(simulate.MISSING, rel=0.1)
    calls = np.where(np.isnan(calls), np.nanmean(calls, axis=0), calls)
    linkage = np.corrcoef(calls.T) ** 2
    assert linkage.diagonal(1).mean() > 5 * linkage.diagonal(800).mean()
    causes = np.c_[np.ones(len(calls)), calls[:, traits["causes"]]]
    residual = traits["y_test"] - causes @ np.linalg.lstsq(causes, traits["y_test"])[0]
    assert residual.var() == pytest.approx(1 - simulate.HERITABILITY, rel=0.15)


def test_the_causes_find_themselves_and_no_model_finds_nothing(study):
    causes = np.load(study.traits)["causes"]
    assert fits.findings(study, causes) == (simulate.CAUSES, 0)
    assert fits.findings(study, causes[:0]) == (0, 0)


def test_calls_drawn_on_the_device_give_up_their_causes():
    assert biobank.seconds(600, 300, 3, 10)[2] == 1
