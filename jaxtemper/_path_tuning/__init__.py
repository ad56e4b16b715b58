"""`jt.tune_path`: a family's rungs, moved by gradient in all their parameters."""
