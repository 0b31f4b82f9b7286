"""``python -m crossbag``."""

from crossbag._command import main

if __name__ == "__main__":
    main()
