"""Private: the loop, its state and its checkpoints. Adapters enter through ``_door``."""
