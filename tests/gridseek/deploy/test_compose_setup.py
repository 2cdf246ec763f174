"""The `setup` service, on folders of this machine. tests/compose runs it on a real engine."""

import json

import pytest

from gridseek import container
from gridseek.deploy.compose import service_name
from gridseek_common.errors import InputError
from gridseek_common.scenario.validation import load_scenario
from gridseek_common.store.folder import claim
from gridseek_common.system import locked
from gridseek_common.transport.keys import ROLES


@pytest.fixture
def project(tmp_path, monkeypatch):
    for name in ("PROJECT", "RESULTS", "SEATS", "KERNELS"):
        (tmp_path / name.lower()).mkdir()
        monkeypatch.setattr(container, name, tmp_path / name.lower())
    for seat in (*ROLES, *(service_name(der.name) for der in load_scenario("paper").der)):
        (tmp_path / "seats" / seat).mkdir()
    monkeypatch.chdir(tmp_path / "project")
    return tmp_path


def orders_of(project, seat):
    return json.loads((project / "seats" / seat / "orders.json").read_text())


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"REALTIME": "fast"}, "REALTIME: 'fast' is not a positive number"),
        ({"LOSS": "2"}, "links.broadcast.loss"),
        ({"SCENARIO": "own.toml"}, "no service for agent new"),
    ],
)
def test_a_bad_variable_is_named_and_leaves_no_result(project, variables, message):
    (project / "project/own.toml").write_text('der = [{name = "new", kind = "pv", bus = "709", s_kva = 9}]')
    with pytest.raises(InputError, match=message):
        container.setup("paper", variables)
    assert not list((project / "results").iterdir())


def test_a_live_run_is_spared(project, capsys):
    assert container.setup("paper", {}) == 0
    assert orders_of(project, "agent-bat703") == ["--subscribe", "--cached"]
    (folder,) = (project / "results").iterdir()
    with claim(folder):
        assert container.setup("paper", {}) == 0
    assert "still going" in capsys.readouterr().err
    with (project / "seats/grid/orders.json").open("rb") as orders, locked(orders):
        assert container.setup("paper", {}) == 0  # as where a lock in ./results does nothing
    assert list((project / "results").iterdir()) == [folder]


def test_the_coordinator_gets_a_copy_of_its_file_and_no_agent_does(project):
    (project / "project/boss.py").write_text("raise SystemExit")
    (project / "project/own.toml").write_text('extends = "paper"\ncontrol.coordinator = "boss.py:Boss"')
    assert container.setup("own.toml", {}) == 0
    assert orders_of(project, "coordinator") == [f"--coordinator={container.SEAT / 'code/boss.py'}:Boss"]
    assert list((project / "seats").rglob("boss.py")) == [project / "seats/coordinator/code/boss.py"]
