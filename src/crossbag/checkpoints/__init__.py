"""Private: saving a run, telling whether a file belongs to it, and upgrading old files."""
