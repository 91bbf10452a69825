"""The one time loop, with its tape, its diagnostics and its folder.

`loop` is Algorithm 1, with each scheme as a short function. Its lines are methods of
`operations.Flow`, which pairs a `Motion` of the density with an `Inversion` that finds its
potential. `Stepper` starts the loop, turns its samples and snapshots into the user's coordinates,
and shows each level to the diagnostics and the recorder.
"""
