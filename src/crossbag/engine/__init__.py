"""Private: the adaptive loop. An adapter states a ``Problem``, and calls ``solve``."""
