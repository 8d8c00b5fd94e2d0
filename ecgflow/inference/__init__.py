"""A finished run on a new recording."""
