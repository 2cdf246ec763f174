"""Every path, name, option and link that the manual cites exists."""

import argparse
import builtins
import functools
import importlib
import json
import pkgutil
import re
from pathlib import Path

import pytest
import zmq

from gridseek.cli import COMMANDS
from gridseek.deploy.compose import PACKAGES

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES.append(ROOT / "docs/tutorial.ipynb")
CODE = (*PACKAGES, "benchmarks", "examples")
FOLDERS = (*CODE, "tests", "docs", ".ci", ".github")
FILES = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*") if "__pycache__" not in path.parts]
FILES += [path for path in ROOT.iterdir() if path.is_file() or path.name in FOLDERS]
PATHS = [f"/{path.relative_to(ROOT).as_posix()}" for path in FILES]
OUR_PATH = re.compile(r"[\w./-]+\.(py|md|ipynb|yml)|({})/[\w./-]*".format("|".join(map(re.escape, FOLDERS))))
THE_READERS = {"file.py", "mine.py", "coordinator.py"}  # examples of files that the reader writes
ENTRY_POINTS = (".backends", ".controllers", ".coordinators", ".devices")
DATA_FILE = re.compile(r".*\.(csv|json|dss|txt|xlsx)", re.IGNORECASE)
COLUMN = re.compile(r"v_[\w.]+_pu|column_\d+")  # named after the reader's own nodes or data
# Names from the reader's files, from other programs, and from the equations.
FOREIGN = {"E1", "PT15M", "cumulative", "pv_pu", "start_h", "mv_oberrhein", "c_p", "c_q"}
FOREIGN.add("gridseek/Feeder-v0")  # Gymnasium's name for the environment, and no path
FOREIGN |= {f"ZMQ_{option.name}" for option in zmq.SocketOption} | {f"{name}()" for name in dir(builtins)}


def text_of(page):
    text = page.read_text("utf-8")
    if page.suffix != ".ipynb":
        return text
    cells = json.loads(text)["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")


def parts_of(text):
    """The prose, the code within it, and the lines of the blocks of code."""
    pieces = re.split(r"(?m)^ *```.*\n?", text)
    prose = "".join(pieces[::2])
    return prose, re.findall(r"`([^`]+)`", prose), "".join(pieces[1::2]).splitlines()


@functools.cache
def our_words():
    """Of the source and the project's settings. A name that only a test or a page has is not among them."""
    homes = [ROOT / name for name in (*CODE, ".ci", "tests/support", "tests/compose")]
    files = [path for path in FILES if path.parent == ROOT or any(map(path.is_relative_to, homes))]
    texts = (path.read_text("utf-8", "replace") for path in files if path.is_file() and path.suffix != ".md")
    return {word.lower() for text in texts for word in re.findall(r"\w+", text)}


@functools.cache
def options_of(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(COMMANDS[command][0]).add_arguments(parser)
    return set(re.findall(r"--[\w-]+", parser.format_help()))


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", parts_of(text_of(page))[0])
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page, prose):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            yield link


def missing_paths(code):
    """A path may leave out its first folders."""
    for word in re.findall(r"[\w./-]+", code):
        path = word.removeprefix("./").rstrip("/.")
        is_ours = OUR_PATH.fullmatch(word) and path not in THE_READERS
        if is_ours and not any(known.endswith(f"/{path}") for known in PATHS):
            yield word


def missing_commands(code):
    for command, rest in re.findall(r"(?:^|\s)gridseek ([a-z]+)\b([^#;|]*)", code):
        if command not in COMMANDS:
            yield f"gridseek {command}"
        else:
            yield from set(re.findall(r"(?<!\S)--[\w-]+", rest)) - options_of(command)
    for target in re.findall(r"^make ([\w-]+)", code):
        if f"\n{target}:" not in (ROOT / "Makefile").read_text():
            yield f"make {target}"


def missing_objects(code):
    packages = "|".join(Path(package).name for package in PACKAGES)
    for name in re.findall(rf"(?<![\w/.\"-])(?:{packages})(?:\.\w+)+", code):
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            if not name.endswith((".key", *ENTRY_POINTS)) and name not in THE_READERS:
                yield name


def missing_names(code):
    """For code that is one name, perhaps dotted or called, or one option."""
    if any(form.fullmatch(code) for form in (OUR_PATH, DATA_FILE, COLUMN)):
        return
    if re.fullmatch(r"--[\w-]+", code):
        if not any(code in options_of(command) for command in COMMANDS) and code[2:] not in our_words():
            yield code
    elif name := re.fullmatch(r"_?([A-Za-z_][\w.]*)(\(.*\))?", code):
        words = [word.lower() for word in name[1].split(".")]
        if not all(word in our_words() or f"_{word}" in our_words() for word in words):
            yield code


def faults_of(page, text):
    prose, inline, lines = parts_of(text)
    faults = list(broken_links(page, prose))
    for code in (*inline, *lines):
        faults += [*missing_paths(code), *missing_commands(code), *missing_objects(code)]
    faults += [name for code in inline for name in missing_names(code)]
    return sorted(set(faults) - FOREIGN)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_all_that_a_page_cites_exists(page):
    assert faults_of(page, text_of(page)) == []


def test_each_kind_of_false_citation_is_found():
    false = ["der_agent/method.py", "gridseek.runn", "--embeded", "make tset", "COMPILE_FORM", "#nowhere"]
    text = "`der_agent/method.py`, `gridseek.runn`, `COMPILE_FORM` and [this](#nowhere)\n"
    text += "```sh\ngridseek run --embeded\nmake tset\n```\n"
    assert faults_of(PAGES[0], text) == sorted(false)
