"""Signs that an interval is worse than on folds, however stable the estimate. None changes it."""
