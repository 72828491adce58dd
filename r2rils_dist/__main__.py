"""``python -m r2rils_dist`` is the command ``r2rils``."""

from ._cli import main

if __name__ == "__main__":  # a worker process imports this module too
    raise SystemExit(main())
