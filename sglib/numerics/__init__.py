"""The box's spaces and solvers, which know nothing of the flow's stages."""
