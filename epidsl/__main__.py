import sys

from epidsl.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
