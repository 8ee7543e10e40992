"""Opening what earlier releases stored.

Version 1 is the release `bb22b82`, version 2 is `9081ba2`, and version 3 is `c481301`,
whose solver states are still marked 2. Their files are kept in `tests/stored`.
An estimator needs no migration: what its pickle lacks has a default in its class.
"""
