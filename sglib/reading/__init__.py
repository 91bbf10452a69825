"""From users' files to a problem. Nothing here loads Firedrake, so bad input fails at once."""
