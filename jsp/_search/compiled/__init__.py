"""Best-subset search. `phases` gives the rule, and `search` runs it."""
