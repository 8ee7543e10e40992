from pathlib import Path

TESTS = Path(__file__).parents[1]


def test_each_slow_test_exists():
    for line in (TESTS / "slow.txt").read_text().splitlines():
        if not line.startswith("#"):
            file, name = line.partition("[")[0].split("::")
            assert f"def {name}(" in (TESTS / file).read_text(encoding="utf-8"), line
