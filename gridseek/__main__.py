import sys

from gridseek.cli import main

sys.exit(main())
