"""From the user's table to checked settings and standardised columns."""
