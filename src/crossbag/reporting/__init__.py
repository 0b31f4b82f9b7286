"""Private: the report, its plot and the progress bar."""
