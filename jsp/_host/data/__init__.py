"""From a user's sample to a standardised problem, and from its models back."""
