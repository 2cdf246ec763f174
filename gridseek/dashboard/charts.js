// The dashboard's charts.

const BLUE = "#0072b2", ORANGE = "#e69f00", GREEN = "#009e73", RED = "#d55e00", MAGENTA = "#c2188b";
const INK = "#1f2933", GREY = "#7b8794", FAINT = "#e4e7eb";
const CONFIG = { displayModeBar: false, responsive: true, showTips: false };
const DAY_S = 86400, MOST_LISTED = 9, NARROW_PX = 500;

// Plotly reads a subset of HTML in its labels.
const plain = (text) => text.replace(/[&<>]/g, (letter) => `&#${letter.charCodeAt(0)};`);

function draw(id, traces, layout) {
  const shared = {
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    showlegend: true,
  };
  return Plotly.react(id, traces, { ...shared, ...layout }, CONFIG);
}

// `lines` have a name, their values `y` and a look. `formats` are those of the ticks and of the pointer.
function overTime(id, series, lines, unit, formats, run) {
  // Counted from 1 January, the day of the year is the day of the profiles.
  const x = series.time_s.map((time) => new Date(1000 * time).toISOString().slice(0, 19));
  const day = series.time_s.at(-1) >= DAY_S ? "<br>day %-j" : "";
  const span = series.time_s.at(-1) - series.time_s[0];
  const mode = x.length > 1 ? "lines" : "markers";
  const tickformat = (span < 900 ? "%H:%M:%S" : "%H:%M") + day;
  const nticks = document.getElementById(id).clientWidth < NARROW_PX ? 4 : 7;
  return draw(id, lines.map((line) => ({ x, mode, ...line })), {
    margin: { l: 62, r: 12, t: 24, b: day ? 40 : 26 },
    xaxis: { type: "date", tickformat, hoverformat: "%H:%M:%S", nticks, gridcolor: FAINT },
    yaxis: { title: { text: unit }, gridcolor: FAINT, zeroline: false, tickformat: formats[0], hoverformat: formats[1] },
    hovermode: "x unified",
    uirevision: run,
  });
}

export function drawTracking(id, series, run) {
  const lines = [{ y: series.p0_kw, name: "head power", line: { color: BLUE, width: 1.5 } }];
  if (series.p0_ref_kw.some((value) => value !== null)) {
    lines.push({ y: series.p0_ref_kw, name: "reference", line: { color: INK, width: 1.2, dash: "dash", shape: "hv" } });
  }
  return overTime(id, series, lines, "kW", [",~f", ",.1f"], run);
}

export function drawVoltages(id, series, { limits_pu: [least, most], run }) {
  const limit = (value, showlegend) => ({
    y: series.time_s.map(() => value), name: "limits", showlegend, hoverinfo: "skip",
    line: { color: RED, width: 1, dash: "dash" },
  });
  return overTime(id, series, [
    { y: series.highest_pu, name: "highest", line: { color: ORANGE, width: 1.5 } },
    { y: series.lowest_pu, name: "lowest", line: { color: BLUE, width: 1.5 } },
    limit(least, true),
    limit(most, false),
  ], "pu", [".2f", ".4f"], run);
}

// The nodes of a bus share a point. Each point shows its node of `phase`, or for 0 the one furthest from the
// middle of the band, and lists them all when it is pointed at.
function points(feeder, volts, phase) {
  const groups = new Map(), [least, most] = feeder.limits_pu;
  volts.forEach((_, i) => {
    const key = feeder.phases[i] ? String(feeder.xy[i]) : i;
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(i);
  });
  const off = (i) => (volts[i] === null ? Infinity : Math.abs(volts[i] - (least + most) / 2));
  const label = (i) => `${plain(feeder.buses[i])}: ${volts[i] === null ? "no voltage" : volts[i].toFixed(4) + " pu"}`;
  return [...groups.values()].flatMap((nodes) => {
    const own = nodes.filter((i) => !phase || feeder.phases[i] === phase);
    const node = own.reduce((a, b) => (off(b) > off(a) ? b : a), own[0]);
    return own.length ? [{ node, text: nodes.slice(0, MOST_LISTED).map(label).join("<br>") }] : [];
  });
}

export function drawFeeder(feeder, state, phase) {
  const { xy, limits_pu: [least, most] } = feeder, volts = state.v_pu, shown = points(feeder, volts, phase);
  const sources = new Set(feeder.sources);
  const size = Math.max(4, Math.min(11, 80 / Math.sqrt(xy.length)));
  const places = (at) => ({ x: at.map((i) => xy[i]?.[0] ?? null), y: at.map((i) => xy[i]?.[1] ?? null) });
  const wires = (closed, dash, name) => ({
    ...places(feeder.branches.filter((each) => each[2] === closed).flatMap(([a, b]) => [a, b, -1])),
    mode: "lines", line: { color: GREY, width: size / 8, dash }, hoverinfo: "skip", name, showlegend: !closed,
  });
  const rings = (at, name, symbol, color, across) => ({
    ...places(at), name, mode: "markers", hoverinfo: "skip",
    marker: { symbol, color, size: across, line: { width: across / 12 } },
  });
  const dots = (test, name, marker) => {
    const own = shown.filter(({ node }) => test(volts[node], sources.has(node)));
    const at = own.map(({ node }) => node), text = own.map((point) => point.text);
    const look = { size, color: at.map((i) => volts[i]), ...marker };
    return { ...places(at), name, text, mode: "markers", hoverinfo: "text", marker: look, showlegend: !!name };
  };
  const sites = (kind) => feeder.ders.filter((der) => der.kind === kind).map((der) => der.bus);
  const kinds = [...new Set(feeder.ders.map((der) => der.kind))].sort((a, b) => a.localeCompare(b));
  const marks = [["square-open", GREEN, 2.1 * size], ["circle-open", ORANGE, 1.7 * size], ["diamond-open", INK, 1.9 * size]];
  const colorbar = { title: { text: "pu" }, thickness: 12, outlinewidth: 0, len: 0.9 };
  const traces = [
    wires(true, "solid", ""),
    wires(false, "dot", "open at the start"),
    rings(feeder.head, "head", "square-open", INK, 20),
    ...kinds.map((kind, at) => rings(sites(kind), plain(kind), ...marks[at % marks.length])),
    dots((v, source) => (source && v !== null) || (v >= least && v <= most), "", { colorscale: "Viridis", cmin: least, cmax: most, colorbar }),
    dots((v, source) => !source && v !== null && v < least, "too low", { color: RED }),
    dots((v, source) => !source && v > most, "too high", { color: MAGENTA }),
    dots((v) => v === null, "no voltage", { color: GREY, symbol: "circle-open" }),
  ];
  return draw("feeder", traces.filter((trace) => trace.x.length), {
    margin: { l: 4, r: 4, t: 24, b: 4 },
    xaxis: { visible: false },
    yaxis: { visible: false },
    hovermode: "closest",
    uirevision: feeder.run,
  });
}
