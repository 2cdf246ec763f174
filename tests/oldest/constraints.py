"""Prints requirements for pip that hold each of gridseek's dependencies at its lower bound."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("optimum", "dask", "simbench", "opendss", "rl", "sunspec")


def lower_bounds():
    text = (Path(__file__).resolve().parents[2] / "pyproject.toml").read_text("utf-8")
    project = tomllib.loads(text)["project"]
    lines = project["dependencies"] + [
        line for extra in EXTRAS for line in project["optional-dependencies"][extra]
    ]
    return dict(re.match(r"([\w.-]+)>=([\w.]+)", line).groups() for line in lines)


if __name__ == "__main__":
    for name, version in lower_bounds().items():
        print(f"{name}=={version}")
