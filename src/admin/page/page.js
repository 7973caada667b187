// Callers choose the names of tools, models and routes, so they only ever become text, never markup.

const POLL = 1000;
const MINUTE = 60_000;
const PERIODS = [1, 2, 5, 10].map((minutes) => minutes * MINUTE);
const RATE_OVER = 30_000;
const FIRST_ROWS = 150;
const STATES = { OPEN: "Open", HALF_OPEN: "Half-open", CLOSED: "Closed" };
const REDIS = "shared/redis";
// Their calls are counted on other circuits, so a rate of their own would always read 0.
const KINDS_WITHOUT_CALLS = ["endpoint", "route"];

const $ = (selector, within = document) => within.querySelector(selector);
const rows = new Map();
const samples = new Map();
let circuits = [];
let transitions = [];
let showsAll = false;
let period = PERIODS[0];

function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

// Writing the same text again would make screen readers repeat it.
function say(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function span(seconds) {
  const whole = Math.ceil(seconds);
  if (whole < 120) return `${whole} s`;
  return whole < 7200 ? `${Math.round(whole / 60)} min` : `${Math.round(whole / 3600)} h`;
}

function words(reason) {
  return reason.replaceAll("_", " ");
}

// The reason as the logs and metrics name it, and the status or code behind it.
function failureLabel({ last_failure_reason: reason, last_failure_code: code }) {
  return `${words(reason ?? "")} ${code ?? ""}`.trim();
}

function describe(name, breaker) {
  const [upstream, kind = "", ...rest] = name === REDIS ? [name] : name.split("/");
  return { ...breaker, name, upstream, kind, label: kind ? rest.join("/") : upstream };
}

// A call is counted on its narrowest circuit, so an upstream's row adds up those under it.
function measure(now) {
  const totals = new Map(circuits.map(({ name }) => [name, { at: now, calls: 0, failed: 0 }]));
  for (const circuit of circuits) {
    for (const name of new Set([circuit.name, circuit.upstream])) {
      const total = totals.get(name) ?? {};
      total.calls += circuit.call_count;
      total.failed += circuit.failed_call_count;
    }
  }
  for (const circuit of circuits) {
    const last = totals.get(circuit.name);
    const kept = (samples.get(circuit.name) ?? []).filter((old) => now - old.at < RATE_OVER && old.calls <= last.calls);
    const first = kept[0] ?? last;
    const calls = last.calls - first.calls;
    circuit.rate = first === last || KINDS_WITHOUT_CALLS.includes(circuit.kind) ? null : (calls * 1000) / (now - first.at);
    circuit.failing = calls ? (last.failed - first.failed) / calls : null;
    samples.set(circuit.name, [...kept, last]);
  }
  for (const name of samples.keys()) if (!totals.has(name)) samples.delete(name);
}

// Worst first, with each tool, model and route under its upstream.
function ordered() {
  const rank = (circuit) => Object.keys(STATES).indexOf(circuit.state);
  const terms = $("#filter").value.toLowerCase().split(/\s+/);
  const text = (circuit) => [circuit.name, STATES[circuit.state], failureLabel(circuit), circuit.last_failure_text].join(" ").toLowerCase();
  const matching = new Set(circuits.filter((circuit) => terms.every((term) => text(circuit).includes(term))));
  const worst = new Map();
  for (const circuit of matching) worst.set(circuit.upstream, Math.min(rank(circuit), worst.get(circuit.upstream) ?? 9));
  const shown = circuits.filter((circuit) => matching.has(circuit) || (!circuit.kind && worst.has(circuit.name)));
  const byName = (a, b) => (a > b) - (a < b);
  return shown.sort((a, b) =>
    worst.get(a.upstream) - worst.get(b.upstream) || byName(a.upstream, b.upstream) ||
    Boolean(a.kind) - Boolean(b.kind) || rank(a) - rank(b) || byName(a.name, b.name));
}

function whatNext(circuit) {
  if (circuit.hold) return circuit.hold_left === null ? "held" : `held for ${span(circuit.hold_left)}`;
  if (circuit.mode !== "enforce") return circuit.mode === "off" ? "breaker off" : "only observed";
  if (circuit.state === "HALF_OPEN") return "next call probes";
  if (circuit.state === "CLOSED") return circuit.failure_count ? `${circuit.failure_count} failed in a row` : "";
  return nextProbe(circuit);
}

function nextProbe({ next_probe: probe, retry_after: wait, kept_open_by: keeper }) {
  if (probe === "connection") return wait ? `reconnecting in ${span(wait)}` : "reconnecting";
  if (keeper) return `by ${words(keeper)}`;
  if (probe === "early") return wait ? `early probe in ${span(wait)}` : "early probe due";
  return `probe in ${span(wait)}`;
}

function whatIsRefused({ refuses_only: count }) {
  return count ? `refuses only ${count} ${count === 1 ? "request" : "requests"}` : "";
}

function drawTimeline(timeline, circuit, changes) {
  const parts = [];
  let age = 0;
  let state = circuit.state;
  for (const change of [...changes, { age: period }]) {
    const part = element("i", state);
    part.style.flexGrow = change.age - age;
    parts.unshift(part);
    [age, state] = [change.age, change.from];
  }
  timeline.replaceChildren(...parts);
  const opened = changes.filter((change) => change.to === "OPEN").length;
  timeline.ariaLabel = `Opened ${opened === 1 ? "once" : `${opened} times`} in the last ${period / MINUTE} min`;
}

// The shortest period that holds every transition, or a young sidecar's would be a few pixels wide.
function choosePeriod() {
  period = PERIODS.find((length) => transitions.every((change) => change.age < length)) ?? PERIODS.at(-1);
  say($("#period"), period === MINUTE ? "Last minute" : `Last ${period / MINUTE} minutes`);
}

function newRow(circuit) {
  const row = $("#row").content.firstElementChild.cloneNode(true);
  row.dataset.circuit = circuit.name;
  $(".kind", row).textContent = circuit.kind;
  $("bdi", row).textContent = circuit.label;
  for (const button of row.querySelectorAll("button")) button.ariaLabel = `${button.textContent} ${circuit.name}`;
  rows.set(circuit.name, row);
  return row;
}

function drawRow(circuit, changes) {
  const row = rows.get(circuit.name) ?? newRow(circuit);
  const { last_failure_reason: reason, latency_ms: latency, rate, failing } = circuit;
  row.className = `${circuit.state} ${circuit.kind ? "child" : ""}`;
  row.title = circuit.note ?? "";
  $(".state", row).className = `state ${circuit.state}`;
  say($(".state", row), STATES[circuit.state]);
  say($(".next", row), whatNext(circuit));
  say($(".scope", row), whatIsRefused(circuit));
  say($(".why", row), circuit.last_failure_text ?? "");
  say($(".detail", row), reason ? `${failureLabel(circuit)}, ${span(circuit.last_failure_age)} ago` : "");
  say($(".rate", row), rate === null ? "" : rate.toFixed(rate < 100 ? 1 : 0));
  say($(".failing", row), failing === null ? "" : `${Math.round(failing * 100)}%`);
  say($(".tool-errors", row), circuit.kind === "tool" ? String(circuit.tool_error_count) : "");
  say($(".latency", row), latency === null ? "" : latency < 1000 ? `${latency.toFixed(latency < 10 ? 1 : 0)} ms` : `${(latency / 1000).toFixed(1)} s`);
  drawTimeline($(".timeline", row), circuit, changes);
  return row;
}

function drawTable() {
  const all = ordered();
  const shown = showsAll ? all : all.filter((circuit, index) => index < FIRST_ROWS || (!circuit.kind && circuit.state !== "CLOSED"));
  const changes = new Map(shown.map(({ name }) => [name, []]));
  for (const change of transitions) if (change.age < period) changes.get(change.circuit)?.push(change);
  const wanted = shown.map((circuit) => drawRow(circuit, changes.get(circuit.name)));
  const body = $("tbody");
  // A row must not move from under a pointer that is about to click one of its buttons.
  const isAiming = $(".control:hover") && wanted.length === body.children.length && wanted.every((row) => row.isConnected);
  if (!isAiming && (wanted.length !== body.children.length || wanted.some((row, index) => body.children[index] !== row))) {
    const focused = document.activeElement;
    body.replaceChildren(...wanted);
    focused.focus({ preventScroll: true });
  }
  for (const name of rows.keys()) if (!changes.has(name)) rows.delete(name);
  say($("#shown"), circuits.length ? `${shown.length} of ${circuits.length} circuits.` : "No upstreams are configured.");
  $("#more").hidden = shown.length === all.length;
}

function drawTransitions() {
  const items = transitions.slice(0, 20).map((change) => {
    const item = element("li", "");
    const failure = change.to === "OPEN" && change.last_failure ? `; last failure: ${words(change.last_failure)}` : "";
    item.append(
      element("span", "dim", new Date(change.time).toLocaleTimeString()),
      element("span", `state ${change.to}`, STATES[change.to]),
      element("bdi", "", change.circuit),
      element("span", "dim", words(change.reason) + failure));
    return item;
  });
  // Replacing the same list would drop the text that someone has selected.
  const list = $("#transitions");
  if (list.textContent !== items.map((item) => item.textContent).join("")) list.replaceChildren(...items);
}

function drawStatus(health, overview) {
  const open = health.open_circuits.length;
  const summary = open ? `${open} ${open === 1 ? "circuit" : "circuits"} open` : "No circuit is open";
  const { hash, loaded_at: loaded, error, needs_restart: restart } = health.config;
  document.title = open ? `(${open}) Fuseline` : "Fuseline";
  say($("#open"), summary);
  say($("#ready"), overview.not_ready ? `· Not ready: ${overview.not_ready}` : "· Ready");
  $("#open").className = open ? "bad" : "";
  $("#ready").className = overview.not_ready ? "bad" : "";
  const when = new Date(loaded).toLocaleString([], { month: "short", day: "numeric", hour: "numeric", minute: "2-digit" });
  say($("#config"), `Configuration ${hash.slice(0, 8)}, loaded ${when}`);
  warn([error && `The last edit was rejected: ${error}`, restart.length && `Needs a restart: ${restart.join(", ")}`]);
  $("#fleet-option").hidden = !(REDIS in health.breakers);
  $("#token-option").hidden = !overview.needs_token;
}

function warn(problems) {
  say($("#problem"), problems.filter(Boolean).join("\n"));
  $("#problem").hidden = !problems.some(Boolean);
}

async function refresh() {
  const get = async (path) => (await fetch(path, { signal: AbortSignal.timeout(5000) })).json();
  try {
    const [health, overview] = await Promise.all([get("health"), get("overview")]);
    circuits = Object.entries(health.breakers).map(([name, breaker]) => describe(name, breaker));
    transitions = overview.transitions;
    measure(performance.now());
    choosePeriod();
    drawStatus(health, overview);
    drawTable();
    drawTransitions();
    document.body.className = "";
  } catch {
    warn(["The sidecar does not answer. This is what it last said."]);
    document.body.className = "stale";
  }
}

async function act(name, action) {
  const query = new URLSearchParams();
  if (action !== "reset" && $("#for").value) query.set("for", $("#for").value);
  if ($("#fleet").checked) query.set("fleet", "true");
  const headers = $("#token").value ? { authorization: `Bearer ${$("#token").value}` } : {};
  try {
    const response = await fetch(`circuits/${encodeURIComponent(name)}/${action}?${query}`, { method: "POST", headers });
    const done = { open: "is held open", close: "is held closed", reset: "is closed, and automatic again" }[action];
    say($("#result"), response.ok ? `${name} ${done}.` : (await response.json()).message);
  } catch {
    say($("#result"), "The sidecar did not answer.");
  }
  await refresh();
}

$("tbody").addEventListener("click", ({ target }) => {
  if (target.matches("button")) act(target.closest("tr").dataset.circuit, target.value);
});
$("#options").addEventListener("submit", (event) => event.preventDefault());
$("#filter").addEventListener("input", drawTable);
$("#more").addEventListener("click", () => {
  showsAll = true;
  drawTable();
});
document.addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.matches("input")) {
    event.preventDefault();
    $("#filter").focus();
  }
});

for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL));
}
