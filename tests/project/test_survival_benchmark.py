import pytest

pytest.importorskip("sksurv")

from benchmarks import survival


def test_the_table_has_both_methods_well_above_chance(capsys):
    survival.main(["--data", "veterans", "--splits", "1"])
    name, concordances, *_ = capsys.readouterr().out.splitlines()[-1].split("|")[1:]
    assert name.strip() == "veterans"
    assert [float(each) > 0.6 for each in concordances.split("/")] == [True, True]
