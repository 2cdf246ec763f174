"""The report's HTML. It is built as a tree, so that no text can become markup."""

import base64
from collections.abc import Mapping
from importlib.resources import files
from pathlib import PurePath
from xml.etree.ElementTree import Element, SubElement, tostring

from grid_sim.recording.limits import cold_start_s
from gridseek.report import places, tables, verdict
from gridseek.report.comparison import Comparison
from gridseek.report.digest import Digest
from gridseek.report.periods import periods

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
PHONE = "(max-width: 600px)"  # as in style.css
LEADING = {
    "limits": (
        "Limits over time",
        "The worst value anywhere on the feeder, in any slot. The voltage that came nearest to its limit "
        "is bold, and the cold start is shaded.",
    ),
    "profile": ("Where", "The lowest and the highest voltage of each node after the cold start."),
}
SECTIONS = {
    "tracking": (
        "Tracking",
        "Head power in the nominal slot. The grey band adds the two probe slots. "
        "Where the reference has steps, the largest are shown second by second.",
    ),
    "voltages": ("Voltages", "Bus voltages in the nominal slot, and the extremes that any slot reached."),
    "regulators": (
        "Regulators and unbalance",
        "Taps and capacitors follow their own controls. Unbalance is negative over positive sequence.",
    ),
    "feeder": (
        "Feeder",
        "Voltages in the step that came nearest to a limit, or went furthest past one. "
        "Of a bus's phases, the one nearest to a limit is shown.",
    ),
    "conditions": (
        "Load and sun",
        "What happened to the feeder regardless of control, and the losses in this run.",
    ),
    "batteries": (
        "Batteries",
        "Positive power discharges. Only the two-point controller has soft limits. "
        "Of more than three batteries, the sum and the two largest are shown.",
    ),
    "pv": (
        "PV",
        "The gap between available and active power is curtailed. Of more than eight, the largest are shown.",
    ),
    "devices": ("Other devices", "The power of each other kind of device, summed. Positive is injection."),
    "links": (
        "Links",
        "An age of 0 s means that an agent acts on the step before, as it does without faults.",
    ),
}


def _add(parent: Element, tag: str, text: str = "", kind: str = "", **attributes: str) -> Element:
    element = SubElement(parent, tag, attributes | ({"class": kind} if kind else {}))
    element.text = text
    return element


def _table(parent: Element, name: str, rows: tables.Rows, kind: str = "numbers") -> None:
    if len(rows) > 1:
        table = _add(_add(parent, "div", kind="table"), "table", kind=kind, id=f"{name}-table")
        for at, row in enumerate(rows):
            line = _add(table, "tr")
            for cell in row:
                _add(line, "td" if at else "th", cell)


def page(digest: Digest, images: Mapping[str, bytes], narrow: Mapping[str, bytes]) -> str:
    """`images` are the figures as PNG, by name. Those of `narrow` take their place on a phone."""
    html, title = Element("html", lang="en"), digest.folder.resolve().name
    head = _add(html, "head")
    _add(head, "meta", charset="utf-8")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": POLICY})
    _add(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    _add(head, "title", f"{title}: gridseek report")
    _add(head, "link", rel="icon", href="data:,")
    _add(head, "style", files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    main = _add(_add(html, "body"), "main")
    _add(main, "h1", title)
    _verdict(main, digest)

    def sections(listed: Mapping[str, tuple[str, str]]) -> None:
        for name, (heading, caption) in listed.items():
            if name in images:
                section = _add(main, "section", id=name)
                _add(section, "h2", heading)
                _add(section, "p", caption, "caption")
                _figure(section, images[name], narrow.get(name), f"{heading}. {caption}")
                if name in TABLES:
                    TABLES[name](section, digest)

    sections(LEADING)
    _whole_run(_add(main, "section", id="whole-run"), digest)
    sections(SECTIONS)
    versions = digest.metrics.get("versions", {})
    _add(main, "footer", ", ".join(f"{package} {version}" for package, version in versions.items()))
    return "<!doctype html>\n" + tostring(html, encoding="unicode", method="html")


def _figure(section: Element, png: bytes, narrow: bytes | None, words: str) -> None:
    """On a phone, a figure without a narrow form keeps its size, and is moved sideways."""

    def source(image: bytes) -> str:
        return "data:image/png;base64," + base64.b64encode(image).decode()

    holder = _add(section, "picture") if narrow else _add(section, "div", kind="wide")
    if narrow:
        _add(holder, "source", media=PHONE, srcset=source(narrow))
    _add(holder, "img", src=source(png), alt=words)
    if not narrow:
        _add(section, "p", "Swipe the figure to see the rest.", "caption narrow")


def _verdict(main: Element, digest: Digest) -> None:
    metrics, scenario, grid = digest.metrics, digest.scenario, digest.scenario.grid
    driven_by = tables.controllers(metrics, scenario)
    loading = f" and {grid.max_loading_percent:g} % loading" if grid.max_loading_percent else ""
    _add(
        main,
        "p",
        f"{PurePath(grid.network).name}, {len(scenario.der):,} DERs, driven by {driven_by}. "
        f"Limits: {grid.v_min_pu:g} to {grid.v_max_pu:g} pu{loading}.",
        "caption",
        id="driven",
    )
    level, text = verdict.headline(digest)
    banner = _add(main, "div", kind=level, id="verdict")
    _add(banner, "h2", text)
    status = _add(banner, "p", id="status")
    _add(status, "strong", metrics["status"]).tail = f" after {digest.steps:,} of {scenario.steps:,} steps"
    if reason := metrics.get("reason"):
        _add(status, "span", reason, id="reason")

    columns = _add(main, "div", kind="columns two")
    answers = _add(columns, "div", kind="answers")
    _add(answers, "h3", "Did control help?")
    answer, sentences = verdict.helped(digest)
    _add(_add(answers, "p", id="helped"), "strong", answer).tail = " " + " ".join(sentences)
    if failures := list(verdict.failures(digest)):
        _add(answers, "h3", "Where does it fail, and why?")
        listed = _add(answers, "div", id="failures")
        for what, why in failures:
            _add(_add(listed, "p"), "strong", what).tail = f" {why}"
    if len(rows := periods(digest)) > 1:
        _table(figures := _add(columns, "div"), "periods", rows)
        _add(figures, "p", _about_periods(digest), "caption")


def _about_periods(digest: Digest) -> str:
    text = f"The first {cold_start_s(digest.scenario):,} s are the cold start; other columns have the rest."
    if isinstance(other := digest.comparison, Comparison):
        text += " No control is the same scenario with every DER left alone"
        text += (
            f", sampled at {len(other.series['time_s']):,} times, which may miss a peak."
            if other.sampled
            else "."
        )
    if digest.layout.get("customers"):
        text += " A customer is affected if its voltage was ever outside the limits."
    return text


def _place_tables(section: Element, digest: Digest) -> None:
    columns = _add(section, "div", kind="columns two")
    _table(buses := _add(columns, "div"), "buses", places.worst_buses(digest))
    if len(buses):
        _add(buses, "p", "The buses furthest past a limit, or nearest to one.", "caption")
    _table(branches := _add(columns, "div"), "branches", places.worst_branches(digest))
    if digest.scenario.grid.max_loading_percent is None:
        _add(branches, "p", "Loading was not recorded; set grid.max_loading_percent for that.", "caption")
    elif len(branches):
        _add(branches, "p", "The branches that were the most loaded of all at some time.", "caption")


def _curtailment_table(section: Element, digest: Digest) -> None:
    _table(_add(section, "div", kind="scroll"), "curtailment", tables.curtailment(digest.metrics))


def _whole_run(main: Element, digest: Digest) -> None:
    metrics, scenario = digest.metrics, digest.scenario
    _add(main, "h2", "The whole run")
    columns = _add(main, "div", kind="columns")
    scores = _add(columns, "div")
    _table(scores, "scores", tables.scores(metrics))
    meaning = (
        "Nominal scores the unprobed slot of each step, as the paper does. Applied scores all three slots."
    )
    _add(scores, "p", meaning, "caption")
    _table(columns, "figures", tables.figures(metrics))
    _table(columns, "setup", tables.setup(metrics, scenario), "words")
    notes = tables.notes(metrics, scenario)
    if digest.layout.get("partial"):
        kept = f"one step in {digest.every:,}" if digest.every > 1 else "every step"
        notes.append(
            f"The figures show what was recorded: {kept}, and {len(digest.recorded):,} of "
            f"{len(scenario.der):,} DERs. The tables count every step."
        )
    if digest.bin_s > digest.every:
        notes.append(f"In the figures, a line is the mean over {digest.bin_s:,} s and its band is the range.")
    if notes:
        _add(main, "h2", "Notes")
        items = _add(main, "ul", id="notes")
        for note in notes:
            _add(items, "li", note)
    if len(incidents := tables.incidents(metrics, scenario)) > 1:
        _add(main, "h2", "Incidents and events")
        _table(_add(main, "div", kind="scroll"), "incidents", incidents, "words")


def _link_tables(section: Element, digest: Digest) -> None:
    _table(section, "links", tables.links(digest.metrics))
    _table(section, "agents", tables.agents(digest.metrics))
    if count := len(digest.metrics.get("agents", {})):
        text = "The last five columns count the steps in each state."
        if count > tables.MOST_AGENTS:
            text += (
                f" These are the {tables.MOST_AGENTS} worst served of {count:,} agents; metrics.json has all."
            )
        _add(section, "p", text, "caption")


TABLES = {"profile": _place_tables, "pv": _curtailment_table, "links": _link_tables}  # under these figures
