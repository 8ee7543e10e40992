"""Tracing users' functions, and keeping the programs compiled from them."""

from jsp._tracing.keys import is_ours
from jsp._tracing.programs import program, runs_at_once
from jsp._tracing.tracing import Traced, trace
from jsp._utils.progress import announcing

__all__ = ["Traced", "announcing", "is_ours", "program", "runs_at_once", "trace"]
