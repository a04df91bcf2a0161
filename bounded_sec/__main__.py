"""``python -m bounded_sec``."""

from bounded_sec.cli import main

if __name__ == "__main__":
    main()
