"""``python -m crossbag``."""

from crossbag.patching._command import main

if __name__ == "__main__":
    main()
