import numpy as np
import pandas as pd
import pytest

import jsp
from benchmarks.paper import __main__ as paper
from benchmarks.paper import claims, experiment


def test_quick_mode_runs_every_study_and_leaves_the_docs_alone(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(paper, "ROOT", tmp_path)
    paper.main(["--quick"])
    printed, out = capsys.readouterr().out, tmp_path / "build/paper/quick"
    assert all(f"## {name}\n" in printed for name in paper.STUDIES)
    assert len(list(out.glob("*.png"))) == 4
    assert not (tmp_path / "docs").exists()

    def rows(study):
        return pd.concat(map(pd.read_csv, out.glob(f"{study}-*.csv")))

    errors = rows("figure").groupby("iteration").error
    assert errors.size().tolist() == [2 * 5 * 2 * 6] * 51
    assert errors.median()[50] < errors.median()[0]
    assert rows("timing").differs.item() < 1e-3
    steps = rows("invariance").groupby(["step", "d"]).iteration.median().unstack()
    growth = steps[800] / steps[50]
    assert growth["sparse, damping 5"] < 1.5 < 3 < growth["classic, damping 5"]

    paper.main(["--quick", "--resume", "--seconds", "0", "recovery"])
    assert capsys.readouterr().out.split("Rows are in")[0] in printed
    with pytest.raises(SystemExit, match="carry on with --resume"):
        paper.main(["--quick", "--seconds", "0", "recovery"])
    assert not list(out.glob("recovery-*.csv"))


def test_full_size_is_the_papers():
    size = experiment.FULL
    assert (size.n, size.d, size.s_star, size.steps) == (12776, 5000, 300, 500)
    assert size.levels == [300, 400, 500, 600, 700]
    assert size.seeds >= 5
    point = jsp.steps.Point(1.0, np.ones(3, np.float32), 500, 0, None)
    assert size.rules()["fixed 1/L"].size(point) == pytest.approx(1 / (4 * 1.01))


def test_runs_that_never_succeed_count_as_infinite():
    rows = pd.DataFrame({"seed": [0, 0, 0, 1], "error": [9, 1e-6, 1e-7, np.nan]})
    rows = rows.assign(iteration=[0, 1, 2, 0], s=[4, 6, 8, 4])
    rows = rows.assign(step="sparse", threshold="RT", kappa=1)
    assert claims.first_passage(rows, 0.1).iteration.tolist() == [1, np.inf]
    assert claims.smallest_level(rows).RT.tolist() == [6, np.inf]
