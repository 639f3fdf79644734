"""``python -m invtap``"""

import sys

from invtap.cli import main

if __name__ == "__main__":
    sys.exit(main())
