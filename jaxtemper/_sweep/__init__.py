"""`jt.sweep`: the axes of a grid, a run at each point, and the Dataset of them."""
