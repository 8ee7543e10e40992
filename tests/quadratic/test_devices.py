"""Runs `on_two_devices.py`. JAX fixes its devices once per process."""

import os
import subprocess
import sys
from pathlib import Path


def test_outputs_stay_on_their_devices():
    result = subprocess.run(
        [sys.executable, Path(__file__).with_name("on_two_devices.py")],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
