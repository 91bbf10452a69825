"""The one time loop, with its tape, its diagnostics and its folder."""
