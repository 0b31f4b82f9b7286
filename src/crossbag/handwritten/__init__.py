"""Private: ``cross_val_predict`` and ``cross_bagged``, for DML that is written by hand."""
