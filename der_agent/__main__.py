import sys

from common.console import run_role
from der_agent import cli

sys.exit(run_role("der_agent", cli))
