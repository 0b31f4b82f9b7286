"""Private: tools for comparison studies. Public names are exported by ``crossbag``."""
