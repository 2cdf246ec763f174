import sys

from common.console import run_role
from coordinator import cli

sys.exit(run_role("coordinator", cli))
