"""Reading users' tables, responses and parameters."""
