import sys

from common.console import run_role
from grid_sim import cli

sys.exit(run_role("grid_sim", cli))
