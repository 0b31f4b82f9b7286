"""Private: the public learners. Their names are exported by ``crossbag``."""
