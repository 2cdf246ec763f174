"""What every command does at the terminal: log lines, progress, and errors without a traceback."""

import argparse
import logging
import signal
import sys
import time
from collections.abc import Callable
from typing import Any

from common.errors import InputError, RunError

LINE_EVERY_S = 10.0  # between progress lines, where the output is not a terminal
_bars: list[Any] = []


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


def say(text: str) -> None:
    """A line on stderr that does not tear the progress bar."""
    for bar in _bars:
        bar.clear()
    try:
        sys.stderr.write(text + "\n")
        sys.stderr.flush()
    except OSError:
        pass  # whoever was reading has gone; the run has its own log


class Progress:
    def __init__(self, total: int, done: int, unit: str, shown: bool) -> None:
        self._total, self._unit, self._bar = total, unit, None
        self._next_line = 0.0 if shown else float("inf")
        if shown and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(total=total, initial=done, unit=unit, dynamic_ncols=True)
            _bars.append(self._bar)

    def update(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + LINE_EVERY_S
            say(f"{done / self._total:4.0%} {done:,} of {self._total:,} {self._unit}s")

    def close(self) -> None:
        if self._bar in _bars:
            _bars.remove(self._bar)
            self._bar.close()  # type: ignore[attr-defined]


def command(body: Callable[[], int], who: str = "gridseek") -> int:
    """Run a command. Its exit status is 0 when done, 2 for bad input and 1 when the run failed."""
    log = logging.getLogger("gridseek")
    handler = _Handler(logging.INFO)
    handler.setFormatter(logging.Formatter(who.replace("%", "%%") + ": %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    log.propagate = False
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return body()
    except InputError as error:
        for problem in error.problems:
            say(f"{who}: error: {problem}")
        return 2
    except (RunError, OSError) as error:
        say(f"{who}: error: {error}")
        return 1
    except KeyboardInterrupt:
        say(f"{who}: interrupted")
        return 1
    finally:
        log.removeHandler(handler)


class Interrupts:
    """Turns Ctrl-C and SIGTERM into a flag, so that a loop stops between two steps and not inside one."""

    def __init__(self) -> None:
        self.cause = ""
        self._before: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        try:
            for number in (signal.SIGINT, signal.SIGTERM):
                self._before[number] = signal.signal(number, self._note)
        except ValueError:
            pass  # only the main thread gets signals
        return self

    def _note(self, number: int, _: object) -> None:
        if self.cause and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.cause = self.cause or ("Ctrl-C" if number == signal.SIGINT else "SIGTERM")

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)


def run_role(package: str, cli: Any) -> int:
    """`python -m package`, for a module with `add_arguments` and `main`."""
    parser = argparse.ArgumentParser(prog=f"python -m {package}", allow_abbrev=False)
    cli.add_arguments(parser)
    args = parser.parse_args()
    return command(lambda: cli.main(args), f"agent {args.name[0]}" if package == "der_agent" else package)
