"""A problem's run: the time loop, with its error control, its diagnostics and its folder.

`loop` is Algorithm 1, with each scheme as a short function. Its lines are methods of a `Flow`,
which is on a `mesh` at ε > 0, and on `cells` at ε = 0. `Stepper` runs the loop, and shows each
level in the user's coordinates to the diagnostics and the recorder.
"""
