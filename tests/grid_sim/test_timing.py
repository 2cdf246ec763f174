"""Who sees which message when. A plug-in controller plans setpoints that spell out their own step."""

import numpy as np
import pytest
from cores import battery, play

from gridseek_common.kernels import Engine
from gridseek_common.store.columns import STATES

SPY = """
class Spy:
    def __init__(self, der, fleet_size):
        self.seen = {}

    def step(self, seen):
        if seen.signal:
            self.seen[int(seen.time_s)] = int(seen.signal.time_s)
        return [(10 * seen.time_s + slot + 1, 0) for slot in range(3)]
"""


@pytest.fixture
def spied(tmp_path):
    (tmp_path / "spy.py").write_text(SPY)

    def run(duration=8, **settings):
        scenario = {
            "duration": duration,
            "der": [battery("a", "703", 1000), battery("b", "734", 1000)],
            "control": {"controller": f"{tmp_path / 'spy.py'}:Spy"},
        }
        table, _, loop = play(scenario, settings, Engine(compiled=False))
        seen = [spy._object.seen for spy in loop.agents.laws[0]._own]
        return seen, table[["a_p_plus_kw", "a_p_minus_kw", "a_p_kw"]].to_numpy().tolist(), table, loop

    return run


def trace(folder, *delays):
    (folder / "trace.csv").write_text("delay_s\n" + "".join(f"{delay}\n" for delay in delays))
    return str(folder / "trace.csv")


def test_without_faults_each_step_acts_on_the_one_before(spied):
    seen, applied, table, _ = spied()
    assert seen[0] == seen[1] == {k: k - 1 for k in range(1, 8)}
    assert applied == [[10 * k + 1, 10 * k + 2, 10 * k + 3] for k in range(8)]
    assert (table.a_age_s == 0).all()


@pytest.mark.parametrize("link", ["broadcast", "measurement"])
@pytest.mark.parametrize(("delay", "age"), [(0.2, 1), (1, 1), (2, 2), (2.5, 3)])
def test_a_late_message_is_used_at_the_first_step_after_it_arrives(spied, link, delay, age):
    seen, _, table, _ = spied(**{f"links.{link}.delay": delay})
    assert seen[0] == {k: k - 1 - age for k in range(1 + age, 8)}
    assert table.a_age_s.iloc[-1] == age


def test_the_two_delays_add_before_they_are_rounded(spied):
    seen, *_ = spied(**{"links.measurement.delay": 0.4, "links.broadcast.delay": 0.5})
    assert seen[0] == {k: k - 2 for k in range(2, 8)}


@pytest.mark.parametrize("link", ["broadcast", "measurement"])
def test_one_agents_link_delays_it_alone(spied, link):
    seen, *_ = spied(**{f"der.b.links.{link}.delay": 3})
    assert seen == [{k: k - 1 for k in range(1, 8)}, {k: k - 4 for k in range(4, 8)}]


@pytest.mark.parametrize(
    ("delay", "step_3", "missed"),
    [(0.1, [31, 32, 33], 0), (0.25, [23, 31, 32], 16), (0.6, [22, 23, 31], 16), (2, [11, 12, 13], 16)],
)
def test_a_late_setpoint_takes_effect_on_arrival(spied, delay, step_3, missed):
    _, applied, _, loop = spied(**{"links.setpoint.delay": delay})
    assert applied[3] == step_3
    assert loop.grid.links()[0]["missed_probes"] == missed


def test_a_clock_that_is_behind_applies_its_plan_late(spied):
    _, applied, *_ = spied(**{"der.a.clock_offset": -0.25})
    assert applied[3] == [23, 31, 32]


def test_a_drifting_clock_gains_a_step(spied):
    _, applied, *_ = spied(duration=11, **{"der.a.clock_drift_ppm": 1e5})
    assert (applied[0], applied[10]) == ([1, 2, 3], [111, 112, 113])


def test_an_older_broadcast_never_replaces_a_newer(spied, tmp_path):
    seen, _, _, loop = spied(**{"links.broadcast.trace": trace(tmp_path, 0, 3, 0, "lost", 0, 0, 0, 0)})
    assert seen[0] == {1: 0, 3: 2, 5: 4, 6: 5, 7: 6}
    counts = loop.grid.links()[0]["broadcast"]
    assert [counts[key] for key in ("sent", "lost", "reordered", "stale")] == [7, 1, 1, 1]


def test_an_older_plan_never_replaces_a_newer_and_a_lost_one_holds(spied, tmp_path):
    _, applied, *_ = spied(**{"links.setpoint.trace": trace(tmp_path, 0, 2, 0, "lost", 0, 0, 0, 0)})
    assert applied[:5] == [[1, 2, 3], [3, 3, 3], [21, 22, 23], [23, 23, 23], [41, 42, 43]]


def test_a_duplicate_is_used_once(spied):
    seen, _, _, loop = spied(**{"links.broadcast.duplicate": 1})
    assert seen[0] == {k: k - 1 for k in range(1, 8)}
    assert loop.grid.links()[0]["broadcast"]["duplicated"] == loop.grid.links()[0]["broadcast"]["stale"] == 7


def test_a_slow_agent_reads_the_newest_broadcast_at_its_own_rate(spied):
    seen, *_ = spied(**{"der.a.update_every": 3})
    assert seen[0] == {3: 2, 6: 5}


@pytest.mark.parametrize(
    ("fault", "state"), [("der.a.away", "safe"), ("der.a.links.broadcast.outages", "deaf")]
)
def test_silence_holds_then_ramps_to_safe_and_control_comes_back(spied, fault, state):
    _, _, table, _ = spied(duration=30, **{fault: [[5, 25]], "membership": {"hold": 4, "ramp": 8}})
    ramp = table.a_p_kw[10:16].to_numpy()
    np.testing.assert_allclose(np.diff(ramp), np.diff(ramp)[0])
    assert ramp[0] > ramp[-1] > 0
    assert (table.a_p_kw[18:25] == 0).all()
    assert STATES[int(table.a_state[20])] == state
    assert table.a_p_kw[29] == 293
    assert (table.b_state == 0).all()
