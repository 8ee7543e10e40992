"""Best-subset search: Polyak proposals, Newton fits, exchanges and restarts."""
