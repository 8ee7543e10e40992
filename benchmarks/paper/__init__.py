"""The paper's experiment, and the claims that it proves but does not plot."""
