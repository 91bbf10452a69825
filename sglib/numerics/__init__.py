"""Weak forms, spaces and solvers, which know nothing of the flow's stages."""
