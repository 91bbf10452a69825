"""The paper's potential, by finite elements on the box, as an `Inversion` for the time loop."""
