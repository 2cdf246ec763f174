// Polls the state and shows it. Names reach the page only as text.

import { drawFeeder, drawTracking, drawVoltages } from "./charts.js";

const POLL_MS = 500, PATIENCE_MS = 10000, STALLED_MS = 10000, MOST_ROWS = 100;
const NOTES = {
  waiting: "There is no run in this folder yet.",
  stalled: "No new step has come for a while. The run is waiting, or it was killed.",
  disconnected: "The dashboard's process does not answer. This is the last state that it sent.",
};
const element = (id) => document.getElementById(id);
let feeder = {}, state = { status: "waiting" }, lastText = "", changedAt = 0;

function number(value, digits, unit = "") {
  if (!Number.isFinite(value)) return "n/a";
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  return value.toLocaleString("en-US", options) + unit;
}

function clock(time) {
  const days = Math.floor(time / 86400);
  return (days ? `${days}d ` : "") + new Date(1000 * time).toISOString().slice(11, 19);
}

function showStatus(status) {
  const failed = state.solved === false ? "The newest step has no power-flow solution." : "";
  const reason = NOTES[status] || state.reason || failed;
  Object.assign(element("status"), { textContent: status, className: `badge ${status}` });
  Object.assign(element("reason"), { textContent: reason, hidden: !reason });
}

// Over the supplied nodes of one phase, or of all. The limits do not apply to a source.
function extremes(phase) {
  const sources = new Set(feeder.sources), [least, most] = feeder.limits_pu;
  const volts = state.v_pu.filter((v, i) => v !== null && !sources.has(i) && (!phase || feeder.phases[i] === phase));
  return {
    nodes: volts.length,
    lowest: volts.reduce((a, b) => Math.min(a, b), Infinity),
    highest: volts.reduce((a, b) => Math.max(a, b), -Infinity),
    outside: volts.filter((v) => v < least || v > most).length,
  };
}

function textRow(texts) {
  const row = document.createElement("tr");
  for (const text of texts) row.insertCell().textContent = text;
  return row;
}

function showNetwork() {
  const phases = [1, 2, 3].filter((phase) => feeder.phases.includes(phase));
  element("phase").hidden = element("by-phase").hidden = !phases.length;
  if (!phases.length) element("phase").value = "0";
  element("phases").replaceChildren(...phases.map((phase) => {
    const { nodes, lowest, highest, outside } = extremes(phase);
    return textRow([phase, number(nodes, 0), number(lowest, 4), number(highest, 4), number(outside, 0)]);
  }));
  element("network").hidden = !feeder.readings.length;
  element("readings").replaceChildren(...feeder.readings.map((name, i) => textRow([name, state.readings[i] ?? "n/a"])));
}

const showFeeder = () => drawFeeder(feeder, state, Number(element("phase").value));

function showNumbers() {
  const [least, most] = feeder.limits_pu, recorded = extremes(0);
  // A smaller record has no node's voltage, but still the extremes.
  const lowest = recorded.nodes ? recorded.lowest : state.recent.lowest_pu.at(-1) ?? NaN;
  const highest = recorded.nodes ? recorded.highest : state.recent.highest_pu.at(-1) ?? NaN;
  const active = state.ders.state.filter((code) => feeder.states[code] === "active").length;
  for (const [id, textContent, outside] of [
    ["time", clock(state.recent.time_s.at(-1))],
    ["head", number(state.recent.p0_kw.at(-1), 1, " kW")],
    ["reference", number(state.recent.p0_ref_kw.at(-1), 1, " kW")],
    ["lowest", number(lowest, 4, " pu"), lowest < least],
    ["highest", number(highest, 4, " pu"), highest > most],
    ["active", `${number(active, 0)} of ${number(feeder.ders.length, 0)}`, active < feeder.ders.length],
  ]) {
    Object.assign(element(id), { textContent, className: outside ? "outside" : "" });
  }
}

function agentRow(i) {
  const der = feeder.ders[i], { p_kw, q_kvar, available_kw, soc_kwh, age_s } = state.ders, row = document.createElement("tr");
  const name = feeder.states[state.ders.state[i]];
  for (const text of [der.name, feeder.buses[der.bus]]) {
    Object.assign(row.insertCell(), { textContent: text, title: text });
  }
  const stored = [
    available_kw[i] === null ? "" : number(available_kw[i], 1),
    der.capacity_kwh ? number((100 * soc_kwh[i]) / der.capacity_kwh, 1, " %") : "",
  ];
  for (const text of [number(p_kw[i], 1), number(q_kvar[i], 1), ...stored, number(age_s[i], 0)]) {
    row.insertCell().textContent = text;
  }
  const badge = Object.assign(document.createElement("span"), { textContent: name, className: `badge ${name}` });
  row.insertCell().append(badge);
  return row;
}

function showAgents() {
  const { ders, states } = feeder, codes = state.ders.state, sought = element("filter").value.trim().toLowerCase();
  const words = (i) => `${ders[i].name} ${ders[i].kind} ${states[codes[i]]}`.toLowerCase();
  const found = [...ders.keys()].filter((i) => words(i).includes(sought));
  const cut = found.length > MOST_ROWS;
  if (cut) found.sort((a, b) => codes[b] - codes[a]);
  element("agents").replaceChildren(...found.slice(0, MOST_ROWS).map(agentRow));
  element("count").textContent = cut ? `${MOST_ROWS} of ${number(found.length, 0)}, those not active first` : "";
}

async function show() {
  document.title = `${state.name}: gridseek`;
  element("name").textContent = state.name;
  element("progress").value = state.run ? state.steps / feeder.steps : 0;
  element("steps").textContent = state.run ? `${number(state.steps, 0)} of ${number(feeder.steps, 0)} steps` : "";
  element("run").hidden = !state.steps;
  if (!state.steps) return;
  showNumbers();
  showAgents();
  showNetwork();
  await drawVoltages("volts-overview", state.overview, feeder);
  await drawVoltages("volts-recent", state.recent, feeder);
  await drawTracking("overview", state.overview, state.run);
  await drawTracking("recent", state.recent, state.run);
  await showFeeder();
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.text();
}

// Whether there is something new to show.
async function fetchState() {
  const text = await get("state.json");
  if (text === lastText) return false;
  const next = JSON.parse(text);
  const nextFeeder = next.run && next.run !== feeder.run ? JSON.parse(await get("feeder.json")) : feeder;
  if (next.run && next.run !== nextFeeder.run) return false;
  [feeder, state, lastText, changedAt] = [nextFeeder, next, text, performance.now()];
  return true;
}

async function poll() {
  const fresh = await fetchState().catch(() => null), began = performance.now();
  const going = ["waiting", "running"].includes(state.status);
  try {
    if (fresh) await show();
    const stalled = state.status === "running" && state.steps && began - changedAt > STALLED_MS;
    showStatus(fresh === null && going ? "disconnected" : stalled ? "stalled" : state.status);
  } finally {
    // A large feeder is drawn less often, which leaves the page responsive.
    setTimeout(poll, Math.max(going ? POLL_MS : 4 * POLL_MS, Math.min(1500, 2 * (performance.now() - began))));
  }
}

element("filter").addEventListener("input", showAgents);
element("phase").addEventListener("change", showFeeder);
poll();
