"""`gridseek run`."""

import argparse
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridseek_common.errors import InputError
from gridseek_common.terminal import options
from gridseek_common.terminal.console import say

NEED_PROCESSES = ("realtime", "external", "agents_per_process", "bind", "keys", "insecure")
VIEWER_GRACE_S = 3.0  # the dashboard ends by itself, once an open page can have seen the end


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario(parser)
    options.add_output(parser)
    parser.add_argument("--embedded", action="store_true", help="run all roles in this process")
    parser.add_argument(
        "--agents-per-process", type=options.count, metavar="N", help="host N agents in each process"
    )
    parser.add_argument(
        "--dashboard",
        nargs="?",
        const="8050",
        type=_port,
        metavar="PORT",
        help="show the run live on loopback (8050)",
    )
    parser.add_argument(
        "--external", action="append", default=[], metavar="NAME", help="leave this DER's seat free"
    )
    parser.add_argument("--bind", metavar="ADDRESS", help="where the grid listens, as in 'tcp://*:5750'")
    parser.add_argument("--keys", type=Path, metavar="DIR", help="the folder from `gridseek keys`")
    parser.add_argument("--insecure", action="store_true", help="allow --bind beyond loopback without keys")


def _port(text: str) -> str:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port; put SCENARIO before --dashboard")
    return text


def main(args: argparse.Namespace) -> int:
    if args.embedded and (clashes := [name for name in NEED_PROCESSES if getattr(args, name)]):
        raise InputError(
            *(f"--{name.replace('_', '-')} needs real processes; leave out --embedded" for name in clashes)
        )
    if not args.quiet:
        say("  0% preparing the run")
    return _run(args)


def _run(args: argparse.Namespace) -> int:
    from grid_sim.cli import result_folder
    from gridseek.api import prepare
    from gridseek.deploy.children import Children
    from gridseek.deploy.launcher import Launch, check_launch, run_processes
    from gridseek.results.summary import conclude
    from gridseek_common.scenario.schema import Scenario
    from gridseek_common.scenario.validation import load_scenario
    from gridseek_common.store import folder as files

    launch = Launch(
        Path(),
        not args.quiet,
        args.realtime,
        args.agents_per_process or 1,
        args.external,
        args.bind,
        args.keys,
        args.insecure,
    )

    inspected = []  # the feeder that checked a new scenario can run it too

    def launchable(scenario: Scenario) -> Scenario:
        if not args.embedded:
            check_launch(launch, [der.name for der in scenario.der])
        return scenario

    def checked(source: str, overrides: Mapping[str, Any]) -> Scenario:
        scenario, feeder = prepare(source, overrides)
        if args.embedded:
            inspected.append(feeder)
        return launchable(scenario)

    folder = result_folder(args, checked)
    if args.resume is not None:
        launchable(load_scenario(folder / files.SCENARIO))
    viewer, grace_s = Children(), 0.0
    try:
        if args.dashboard:
            viewer.start(
                "dashboard",
                "gridseek.dashboard",
                [str(folder.absolute()), "--port", args.dashboard, "--exit-when-done"],
            )
        if args.embedded:
            from gridseek.embedded import run_embedded

            run_embedded(folder, not args.quiet, *inspected)
        else:
            run_processes(dataclasses.replace(launch, folder=folder))
        grace_s = VIEWER_GRACE_S
        return conclude(folder)
    finally:
        viewer.close(grace_s)
