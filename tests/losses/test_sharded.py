"""Losses on a sharded X. The number of devices is fixed when a process starts."""

import os
import subprocess
import sys
from pathlib import Path


def test_on_three_devices():
    file = Path(__file__).with_name("on_three_devices.py")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(file)],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stdout + result.stderr
