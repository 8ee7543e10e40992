"""Whether the estimators' defaults keep their promises on awkward tables."""
