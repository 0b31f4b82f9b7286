"""Private: the host-free engine. Public names are exported by ``crossbag``."""
