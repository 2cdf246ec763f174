"""`gridseek study`."""

import argparse
import importlib

from gridseek.experiments.options import add_results, add_workers, use_one_blas_thread
from gridseek.experiments.studies import STUDIES

SEEDS, QUICK_SEEDS = 5, 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    listing = "; ".join(f"{name}: {what}" for name, what in STUDIES.items())
    parser.add_argument("name", choices=STUDIES, metavar="NAME", help=listing)
    parser.add_argument("--quick", action="store_true", help="short runs, few values and two seeds")
    add_results(parser, seeds=str(SEEDS))
    add_workers(parser)


def main(args: argparse.Namespace) -> int:
    use_one_blas_thread()
    from gridseek.experiments.runner import Setup, conduct

    study = importlib.import_module(f"gridseek.experiments.studies.{args.name}")
    setup = Setup(args.seeds or (QUICK_SEEDS if args.quick else SEEDS), args.out, args.jobs, args.scheduler)
    with conduct(f"{args.name} study", study.cases(args.quick), setup) as outcome:
        if (outcome.table["status"] != "failed").all():
            study.present(outcome, args.quick)
        return outcome.conclude()
