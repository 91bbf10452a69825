"""The flow at ε > 0, as a loop on `fem`.

`potential` solves a problem's `residual`. `density` carries α by `SemiLagrangian`, and `parcels` by
`ParticleInCell`. The other files turn their levels into diagnostics, fields and checkpoints.
"""
