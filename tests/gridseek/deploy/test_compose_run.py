"""`docker compose up` without an engine: each service as the file describes it, in namespaces of its own."""

import json
import os
import random
import shlex
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pytest
from namespaces import Network, contained, install, require, run, wait_for
from test_compose import ROOT, as_compose_reads

import gridseek
from gridseek.deploy.compose import service_name, write_compose
from gridseek_common.store.folder import claim
from gridseek_common.system import locked

HOST_USER, STRANGER = 4321, 4322
LAW = """
from parts.sizes import Q_KVAR

class Law:
    def __init__(self, der, fleet_size): pass
    def step(self, seen): return seen.p_max_kw / 2, Q_KVAR
"""
WATCH = """
import json, time, urllib.request as web
status = "running"
while status == "running":
    time.sleep(0.1)
    print(status := json.load(web.urlopen("http://dashboard:8050/state.json"))["status"], flush=True)
"""
OWN = """
duration = "10s"
profiles.pv = { file = "../sun.csv", step = "10s", unit = "pu" }
der = [{ name = "-PV $1/ü", kind = "pv", bus = "709", s_kva = 100, controller = "law.py:Law" }]
"""


@dataclass
class Image:
    user: str = "0:0"
    folder: str = "/"
    environment: dict = field(default_factory=dict)
    mounts: list = field(default_factory=list)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """What the Dockerfile makes, installed from just what it copies."""
    require(os.name == "posix" and os.geteuid() == 0, "namespaces need root on Linux")
    source, prefix, image = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("image"), Image()
    let_through = {line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"}
    for line in (ROOT / "Dockerfile").read_text().replace("\\\n", "").splitlines():
        match shlex.split(line, comments=True):
            case ["FROM", *_]:
                image = Image()
            case ["COPY", "--from=build", _, target]:
                image.mounts = [(prefix, target, True), (prefix, prefix, True)]
            case ["COPY", *names, target]:
                assert set(names) <= let_through
                for name in names:
                    (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / target)
            case ["RUN", "python", "-c", code, ">", _]:
                project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
                assert run(sys.executable, "-c", code, cwd=source).splitlines() == project["dependencies"]
            case ["RUN", "pip", "install", "--no-deps", "."]:
                install(source, prefix)
            case ["RUN", "/opt/gridseek/bin/python", *arguments]:
                run(prefix / "bin/python", *arguments, cwd=source)
            case ["ENV", *pairs]:
                image.environment |= dict(pair.split("=", 1) for pair in pairs)
            case ["USER", user]:
                image.user = user
            case ["WORKDIR", folder]:
                image.folder = folder
    prefix.chmod(0o755)
    return image


class Engine:
    """The part of Docker that the compose file uses."""

    def __init__(self, image, network, scratch):
        self.image, self.network, self.scratch = image, network, scratch
        self.project = scratch / "project"
        for folder in (self.project, scratch / "root", scratch / "etc"):
            folder.mkdir(mode=0o755)
        os.chown(self.project, HOST_USER, HOST_USER)
        (scratch / "etc/nsswitch.conf").write_text("hosts: files\n")
        (scratch / "etc/hosts").write_text("127.0.0.1 localhost\n")

    def configure(self, **variables):
        self.services = as_compose_reads(self.project / "docker-compose.yml", **variables)["services"]

    def mount(self, volume):
        if isinstance(volume, dict):
            return volume["source"], volume["target"], volume["read_only"]
        source, target, mode = volume.split(":")
        source = self.scratch / "volumes" / source  # an absolute source stays as it is
        source.mkdir(parents=True, exist_ok=True)  # as root, like Docker
        return source, target, "ro" in mode.split(",")

    def command(self, name, instead=None):
        service = self.services[name]
        if name not in self.network.hosts:
            host = self.network.add(name)
            with (self.scratch / "etc/hosts").open("a") as hosts:
                hosts.write(f"{host.address} {name}\n")
        isolated = service.get("network_mode") == "none"
        return (["unshare", "--net"] if isolated else self.network.hosts[name].enter) + contained(
            instead or service["command"],
            root=self.scratch / "root",
            mounts=[
                (self.scratch / "etc", "/etc", True),
                *self.image.mounts,
                *map(self.mount, service["volumes"]),
            ],
            user=service.get("user", self.image.user),
            capabilities=service.get("cap_add", []),
            environment=self.image.environment | service.get("environment", {}),
            folder=service.get("working_dir", self.image.folder),
        )

    def start(self, name):
        return self.network.start(name, self.command(name))

    def set_up(self):
        return self.start("setup").wait(120)

    def members(self, seed):
        names = sorted(self.services.keys() - {"setup"})
        return random.Random(seed).sample(names, len(names))

    def finish(self):
        assert self.network.processes.keys() >= self.services.keys()
        processes = self.network.processes.values()
        wait_for(
            lambda: any(own.poll() for own in processes) or all(own.poll() == 0 for own in processes),
            self.network.story,
            300,
        )
        assert [own.poll() for own in processes] == [0] * len(processes), self.network.story()

    def as_user(self, uid, *command):
        """A command of the host's, in the project's folder."""
        user = ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups"]
        return subprocess.run([*user, *command], cwd=self.project, capture_output=True).returncode

    def results(self):
        return sorted((self.project / "results").iterdir())


@pytest.fixture
def engine(image, tmp_path):
    with Network(tmp_path) as network:
        yield Engine(image, network, tmp_path)


def test_the_services_give_the_embedded_runs_numbers(engine):
    shutil.copy(ROOT / "docker-compose.yml", engine.project)
    options = {"start": "15:00", "duration": "2min", "delay": "2s", "jitter": "700ms", "loss": 0.1}
    engine.configure(DASHBOARD_PORT="9000", **{name.upper(): str(value) for name, value in options.items()})
    assert engine.set_up() == 0, engine.network.story()

    # One agent is held back, so that the run cannot end before the dashboard has been asked.
    order = engine.members(seed=1)
    order.remove(last := "agent-pv724")
    for name in order:
        engine.start(name)
    wait_for(
        lambda: "dashboard: http://127.0.0.1:9000/" in engine.network.log("dashboard"), engine.network.story
    )
    fetch = "import urllib.request as web; print(web.urlopen('http://dashboard:8050/feeder.json').read())"
    assert "bat703" in run(*engine.command(last, ["python", "-c", fetch]))
    for name in order:
        status = Path(f"/proc/{engine.network.processes[name].pid}/status").read_text()
        assert "Uid:\t65532\t65532" in status
    engine.network.start("page", engine.command(last, ["python", "-c", WATCH]))
    wait_for(lambda: "running" in engine.network.log("page"), engine.network.story)
    engine.start(last)
    engine.finish()
    assert engine.network.log("page").endswith("completed\n")

    (folder,) = engine.results()
    composed, embedded = gridseek.load(folder), gridseek.run(**options)
    assert (composed.status, composed.metrics["incidents"]) == ("completed", [])
    pd.testing.assert_frame_equal(composed.timeseries, embedded.timeseries, rtol=0, atol=1e-6)
    assert composed.metrics["nrmse"] == pytest.approx(embedded.metrics["nrmse"])
    assert composed.metrics["nrmse"] != gridseek.run(start="15:00", duration="2min").metrics["nrmse"]

    secrets = [json.loads(key.read_text())["secret"] for key in engine.scratch.glob("volumes/*/member.key")]
    seen = run(*engine.command(last, ["sh", "-c", "test ! -e /seats && cat /seat/*"]))
    assert (len(set(secrets)), sum(secret in seen for secret in secrets)) == (13, 1)

    inside = f"results/{folder.name}"
    assert engine.as_user(STRANGER, "cat", f"{inside}/metrics.json") != 0
    assert engine.as_user(HOST_USER, "test", "-s", f"{inside}/report.html") == 0
    assert engine.as_user(HOST_USER, "tar", "--create", "results") == 0
    assert engine.as_user(HOST_USER, "rm", "-r", "results") == 0


def test_a_users_private_files_run_twice_in_a_row(engine, tmp_path):
    study = tmp_path / "home" / "my study"
    (study / "parts").mkdir(parents=True)
    (engine.project / "results").mkdir(mode=0o700)
    os.chown(engine.project / "results", HOST_USER, HOST_USER)
    texts = {study / "own.toml": OWN, study / "law.py": LAW, study.parent / "sun.csv": "sun\n0.8\n0.8\n0.8\n"}
    texts[study / "parts/sizes.py"] = "Q_KVAR = 7.0"
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
        path.chmod(0o600)
        os.chown(path, HOST_USER, HOST_USER)
    write_compose(str(study / "own.toml"), engine.project / "docker-compose.yml", False)

    for seed, variables in enumerate(({}, {"REALTIME": "10"})):
        engine.configure(**variables)
        assert engine.set_up() == 0, engine.network.story()
        for name in engine.members(seed):
            engine.start(name)
        engine.finish()
    assert service_name("-PV $1/ü") in engine.services
    first, second = map(gridseek.load, engine.results())
    assert (first.metrics["realtime"], second.metrics["realtime"]["speed"]) == (None, 10)
    for result in (first, second):
        last = result.timeseries.iloc[-1]
        assert (last["-PV $1/ü_p_kw"], last["-PV $1/ü_q_kvar"]) == pytest.approx((40, 7))
    assert engine.as_user(HOST_USER, "rm", "-r", "results") == 0


def test_the_setup_checks_the_variables_and_spares_a_live_run(engine):
    write_compose("paper", engine.project / "docker-compose.yml", False)
    (engine.project / "own.toml").write_text('der = [{name = "new", kind = "pv", bus = "709", s_kva = 9}]')
    for variables, message in (
        ({"REALTIME": "fast"}, "REALTIME: 'fast' is not a positive number"),
        ({"LOSS": "2"}, "links.broadcast.loss"),
        ({"SCENARIO": "own.toml"}, "no service for agent new"),
    ):
        engine.configure(**variables)
        assert engine.set_up() == 2
        assert message in engine.network.log("setup")
        assert engine.results() == []

    engine.configure(SCENARIO="overvoltage")
    assert engine.set_up() == 0, engine.network.story()
    assert engine.start("agent-bat703").wait(120) == 0
    assert "not in the scenario" in engine.network.log("agent-bat703")

    (folder,) = engine.results()
    with claim(folder):
        assert engine.set_up() == 0
    assert "still going" in engine.network.log("setup")
    with (engine.scratch / "volumes/seat-grid/orders.json").open("rb") as orders, locked(orders):
        assert engine.set_up() == 0  # as where a lock in ./results does nothing
    assert engine.results() == [folder]
