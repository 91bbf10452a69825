"""What is solved, and with which settings. Nothing here has a mesh or loads Firedrake."""
