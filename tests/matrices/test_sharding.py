"""Runs the checks that need four devices. JAX fixes its devices once per process."""

import os
import subprocess
import sys
from pathlib import Path


def test_sharded_data_on_four_virtual_devices():
    names = "on_four_devices.py", "under_shard_map.py"
    checks = [Path(__file__).parents[1] / name for name in names]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *checks],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert result.returncode == 0, result.stdout + result.stderr
