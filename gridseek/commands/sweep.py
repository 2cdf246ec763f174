"""`gridseek sweep`."""

import argparse

from gridseek.experiments.options import add_results, add_workers
from gridseek_common.terminal import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=a,b,c",
        help="a scenario key or shorthand and its values; repeat it for every combination",
    )
    add_results(parser, seeds="1")
    add_workers(parser)
    options.add_scenario(parser)


def main(args: argparse.Namespace) -> int:
    from gridseek.experiments.runner import Setup
    from gridseek.experiments.sweep import sweep

    setup = Setup(args.seeds or 1, args.out, args.jobs, args.scheduler)
    return sweep(args.scenario or "paper", options.overrides(args), args.vary, setup)
