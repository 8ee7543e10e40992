import shutil

import pytest


@pytest.fixture
def restore(request, tmp_path):
    """Restore an Orbax checkpoint from a copy of the test module's `FOLDER`."""

    def restore(name, template=None):
        ocp = pytest.importorskip("orbax.checkpoint")
        folder = shutil.copytree(request.module.FOLDER / name, tmp_path / name)
        with ocp.CheckpointManager(folder) as manager:
            return manager.restore(0, args=ocp.args.StandardRestore(template))

    return restore
