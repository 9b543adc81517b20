"""``python -m sysrisk_cvx`` is the ``sysrisk`` command."""

from sysrisk_cvx.cli import main

if __name__ == "__main__":
    main()
