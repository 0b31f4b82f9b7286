"""Private: learners and their fits. Public names are exported by ``crossbag``."""
