"""Private: the drop-in decorator, ``patch``, and the command line with its log of fits."""
