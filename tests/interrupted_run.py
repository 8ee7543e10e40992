"""Run both solvers a few steps at a time, saving each state, and die midway."""

import os
import sys

import orbax.checkpoint as ocp
from problems import hard_regression

import jsp

CHUNK, CHUNKS = 4, 2


def run(refit, max_steps, resume=None):
    """With no target and with restarts, so that all of the state matters."""
    loss = jsp.losses.squared(*hard_regression(0))
    return jsp.solve(
        loss, loss.zeros(), 5, refit=refit, max_steps=max_steps, resume=resume
    )


def main(folder):
    for refit in False, True:
        state = run(refit, 0).state
        with ocp.CheckpointManager(os.path.join(folder, str(refit))) as manager:
            for _ in range(CHUNKS):
                state = run(refit, CHUNK, state).state
                manager.save(int(state.steps), args=ocp.args.StandardSave(state))
    os._exit(9)


if __name__ == "__main__":
    main(sys.argv[1])
