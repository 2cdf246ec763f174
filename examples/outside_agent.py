"""An agent written from docs/protocol.md alone: it steers one DER towards the head-power reference.

gridseek run --external bat703
python examples/outside_agent.py ADDRESS bat703
"""

import sys

import msgpack
import zmq

GAIN = 0.3  # the share of the tracking error that one step corrects
P_NOW, P_MIN, P_MAX = 4, 6, 7  # places in a telemetry row
PATIENCE_MS = 300_000


def tracking_error_kw(feed: zmq.Socket, run: int, step: int, wait_s: float) -> float:
    """From the broadcast that ends the step before; 0 if it does not come, or holds nothing new."""
    while step > 0 and feed.poll(int(1000 * wait_s)):
        broadcast = msgpack.unpackb(feed.recv())
        if broadcast["run"] == run and broadcast["step"] >= step - 1:
            return broadcast["p0_kw"][2] - broadcast["p0_ref_kw"] if broadcast["measured"] >= 0 else 0.0
    return 0.0


def main(address: str, name: str) -> str | None:
    context = zmq.Context()
    context.linger = 500
    grid, feed, run = context.socket(zmq.DEALER), context.socket(zmq.SUB), -1
    grid.heartbeat_ivl, grid.heartbeat_ttl = 500, 3000
    grid.connect(address)
    feed.subscribe(b"")
    hello = msgpack.packb({"type": "hello", "protocol": 1, "role": "agent", "names": [name]})
    grid.send(hello)
    while grid.poll(PATIENCE_MS):
        message = msgpack.unpackb(grid.recv())
        if message["type"] == "welcome":
            run = message["run"]
        elif message["type"] == "route":
            grid_host = address.removeprefix("tcp://").rpartition(":")[0]
            feed.connect(message["address"].replace("//0.0.0.0:", f"//{grid_host}:"))
        elif message["type"] == "tick":
            step, device = message["step"], message["telemetry"][0]
            p_kw = device[P_NOW] + GAIN * tracking_error_kw(feed, run, step, message["wait_s"])
            p_kw = min(max(p_kw, device[P_MIN]), device[P_MAX])
            grid.send(msgpack.packb({"type": "plan", "step": step, "rows": [[p_kw, 0.0] * 3]}))
        elif message["type"] == "rejoin":
            grid.send(hello)
        elif message["type"] in ("stop", "refusal"):
            grid.send(msgpack.packb({"type": "leave"}))
            context.destroy()
            return None if message.get("status") == "completed" else message["reason"]
    return f"the grid at {address} is silent"


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) == 3 else __doc__)
