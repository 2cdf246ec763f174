"""The end of a command: the report, the metrics on the terminal, and the exit status."""

from pathlib import Path
from typing import Any

from gridseek.results.shortfall import shortfall, unmet_kwh
from gridseek_common.store import folder as files
from gridseek_common.system import quote
from gridseek_common.terminal.console import say
from gridseek_common.transport.wire import printable

MOST_NAMED = 10  # of the DERs that fell short
# label, nominal key, applied key, format
_ROWS = (
    ("tracking NRMSE", "nrmse", "nrmse_applied", "{:.3%}"),
    ("tracking RMSE", "rmse_kw", "rmse_applied_kw", "{:.4g} kW"),
    ("voltage violation (AVV)", "avv", "avv_applied", "{:.2e} pu"),
    ("steps outside a limit", None, "outside_share", "{:.2%}"),
    ("lowest voltage", None, "lowest_pu", "{:.4f} pu"),
    ("highest voltage", None, "highest_pu", "{:.4f} pu"),
    ("highest loading", None, "max_loading_percent", "{:.1f} %"),
    ("highest unbalance", None, "max_unbalance_percent", "{:.2f} %"),
    ("tap operations", None, "tap_operations", "{:,.0f}"),
    ("capacitor operations", None, "capacitor_operations", "{:,.0f}"),
    ("curtailed", None, "curtailed_kwh", "{:,.1f} kWh"),
    ("losses", None, "losses_kwh", "{:,.1f} kWh"),
    ("battery throughput", None, "battery_throughput_kwh", "{:,.1f} kWh"),
)


def describe(metrics: dict[str, Any]) -> str:
    lines = [f"{metrics['status']}: {metrics['steps']:,} steps"]
    if rows := [row for row in _ROWS if metrics.get(row[2]) is not None]:
        lines.append(f"  {'':24}{'nominal':>14}{'applied':>16}")
    for label, nominal, applied, form in rows:
        first = form.format(metrics[nominal]) if nominal else ""
        lines.append(f"  {label:24}{first:>14}{form.format(metrics[applied]):>16}")
    if unmet := unmet_kwh(metrics):
        lines.append(f"  {'energy not delivered':38}{f'{sum(unmet.values()):,.2f} kWh':>16}")
    if short := shortfall(metrics, MOST_NAMED):
        lines.append(f"  {printable(short)}")
    for link, whom in (("peer", "neighbours"), ("uplink", "the coordinator")):
        if (own := metrics.get("messages", {}).get(link)) and own["sent"]:
            lines.append(
                f"  {own['sent']:,} messages to {whom}: {own['bytes']:,} bytes, {own['lost']:,} lost"
            )
    if metrics.get("failed_steps"):
        lines.append(f"  {metrics['failed_steps']:,} steps had no power-flow solution and are not scored")
    if lost := sorted(
        {incident["who"] for incident in metrics.get("incidents", []) if "is lost" in incident["what"]}
    ):
        lines.append(f"  lost on the way: {'; '.join(lost)}")
    if timing := metrics.get("realtime"):
        lines.append(f"  {timing['late_steps']:,} steps late, {timing['overruns']:,} overruns")
    return "\n".join([*lines, *(f"warning: {printable(text)}" for text in metrics.get("warnings", []))])


def conclude(folder: Path) -> int:
    """A run that was cut short gets no report, so that the command ends at once."""
    metrics = files.read_json(folder / files.METRICS)
    quoted = quote(folder)
    if "versions" in metrics:
        print(describe(metrics), flush=True)
    if metrics["status"] in ("completed", "collapsed"):
        from gridseek.report import write_report  # matplotlib is slow to load

        print(f"report: {write_report(folder)}")
    else:
        say(
            f"The steps so far are kept. See them with `gridseek report {quoted}`, "
            f"or go on with --resume {quoted}"
        )
    if metrics["status"] != "completed":
        say(f"gridseek: error: {metrics['reason']}")
    return 0 if metrics["status"] == "completed" else 1
