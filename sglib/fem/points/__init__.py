"""Reading fields at points that move: finding the points, and the stages of a transport step."""
