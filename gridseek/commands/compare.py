"""`gridseek compare`."""

import argparse

from gridseek.experiments.options import COMPARED_BY_DEFAULT, add_results, add_workers, split_values
from gridseek_common.terminal import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--controllers",
        default=",".join(COMPARED_BY_DEFAULT),
        metavar="a,b,c",
        help="names, or file.py:Class (%(default)s)",
    )
    add_results(parser, seeds="1")
    add_workers(parser)
    options.add_scenario(parser, without=("controller",))


def main(args: argparse.Namespace) -> int:
    controllers = split_values(args.controllers, "--controllers")
    from gridseek.experiments.compare import compare
    from gridseek.experiments.runner import Setup

    setup = Setup(args.seeds or 1, args.out, args.jobs, args.scheduler)
    return compare(args.scenario or "paper", options.overrides(args), controllers, setup)
