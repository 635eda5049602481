// Asks the node for one channel each second, and draws it. The plots are of what this page has seen since it opened.
// Every string goes through `append` or `setAttribute`, so none is ever read as markup.

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const PLOT_MS = 60_000;
// Rates are taken over this many samples, since one second holds few blocks.
const SMOOTHING = 3;

const STATES = {
  up: ["up", "good"],
  abstains: ["abstains", "warn"],
  lags: ["lags", "warn"],
  estranged: ["on another chain", "bad"],
  unreachable: ["unreachable", "bad"],
};

// ---- Elements

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const span = (style, ...children) => html("span", { class: style }, ...children);
const badge = (text, style) => span(`badge ${style}`, text);
const remark = (text) => html("p", { class: "faint" }, text);

function table(headings, rows, otherwise) {
  if (rows.length === 0) return remark(otherwise);
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  return html("table", {}, row("th", headings), rows.map((cells) => row("td", cells)));
}

// Leaves an unchanged part alone, so that its text can be selected.
function show(id, ...children) {
  const old = document.getElementById(id);
  const fresh = filled(old.cloneNode(), {}, children);
  if (!fresh.isEqualNode(old)) old.replaceChildren(...fresh.childNodes);
}

// ---- Numbers

const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });

function inUnits(value, units) {
  const [size, name] = units.findLast(([size]) => value >= 2 * size) ?? units[0];
  return `${number(value / size)} ${name}`;
}

const duration = (seconds) => inUnits(seconds, [[1, "s"], [60, "min"], [3600, "h"], [86_400, "days"]]);
const size = (bytes) => inUnits(bytes, [[1, "B"], [1e3, "kB"], [1e6, "MB"]]);
const ago = (seconds) => (seconds === null ? "" : seconds === 0 ? "just now" : `${duration(seconds)} ago`);

// ---- Plots

// What happened between two samples. A counter that has fallen was reset, which leaves a gap.
function between(earlier, later) {
  const seconds = (later.milliseconds - earlier.milliseconds) / 1000;
  const transactions = later.transactions - earlier.transactions;
  const count = later.latency.count - earlier.latency.count;
  const buckets = later.latency.buckets.map(([bound, below], at) => [bound, below - earlier.latency.buckets[at][1]]);
  return {
    throughput: seconds > 0 && transactions >= 0 ? transactions / seconds : null,
    mean: count > 0 ? (1000 * (later.latency.sum - earlier.latency.sum)) / count : null,
    slow: count > 0 ? 1000 * quantile(buckets, 0.95 * count) : null,
  };
}

// Estimated inside its bucket, as Prometheus does.
function quantile(buckets, rank) {
  let [lastBound, lastBelow] = [0, 0];
  for (const [bound, below] of buckets) {
    if (below >= rank) return lastBound + ((bound - lastBound) * (rank - lastBelow)) / (below - lastBelow);
    [lastBound, lastBelow] = [bound, below];
  }
  return lastBound;
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= value);
}

// Each of `lines` is a field of the points, its label and its style.
function plot(points, lines) {
  const [left, right, top, bottom] = [44, 590, 8, 112];
  const now = points.at(-1)?.at ?? 0;
  const most = roundUp(Math.max(2, ...points.flatMap((point) => lines.map(([field]) => point[field] ?? 0))));
  const x = (at) => (right - ((right - left) * (now - at)) / PLOT_MS).toFixed(1);
  const y = (value) => (bottom - ((bottom - top) * value) / most).toFixed(1);
  const grid = [0, most / 2, most].flatMap((value) => [
    svg("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 6, y: y(value), dy: 4, "text-anchor": "end" }, number(value)),
  ]);
  const times = [[PLOT_MS, "start"], [PLOT_MS / 2, "middle"], [0, "end"]].map(([age, anchor]) =>
    svg("text", { x: x(now - age), y: bottom + 16, "text-anchor": anchor }, age ? ago(age / 1000) : "now"),
  );
  const paths = lines.map(([field, , style]) => {
    const steps = points.map((point, index) => {
      if (point[field] === null) return "";
      const place = `${x(point.at)},${y(point[field])}`;
      // A line begins with a dot, or a lone point would not show.
      return (points[index - 1]?.[field] ?? null) === null ? `M${place}h0` : `L${place}`;
    });
    return svg("path", { class: style, d: steps.join("") });
  });
  const legend = lines.map(([field, label, style]) => {
    const value = points.at(-1)?.[field] ?? null;
    return span(style, `${label} ${value === null ? "–" : number(value)}`);
  });
  const attributes = { viewBox: "0 0 600 132", role: "img", "aria-label": "The last minute" };
  return [html("div", { class: "legend" }, legend), svg("svg", attributes, grid, times, paths)];
}

let history = { name: null, samples: [], points: [] };

function showPlots(channel) {
  if (history.name !== channel.name) history = { name: channel.name, samples: [], points: [] };
  const at = channel.milliseconds;
  const isRecent = (time) => time >= at - PLOT_MS && time <= at;
  const samples = history.samples.filter((sample) => isRecent(sample.milliseconds)).slice(-SMOOTHING);
  history.points = history.points.filter((point) => isRecent(point.at));
  if (samples.length > 0) history.points.push({ at, ...between(samples[0], channel) });
  history.samples = [...samples, channel];
  show("throughput", plot(history.points, [["throughput", "now", "accent"]]));
  show("latency", plot(history.points, [["mean", "mean", "accent"], ["slow", "95% within about", "warn"]]));
}

// ---- Tables

function showSummary(channel) {
  const up = channel.nodes?.filter((node) => node.state === "up").length;
  const health = up < channel.quorum ? "bad" : up < channel.nodes?.length ? "warn" : "good";
  const facts = [
    ["This node", `${channel.relation}, ${channel.status}`],
    ["Nodes up", channel.nodes && span(health, `${up} of ${channel.nodes.length}`, span("faint", ` quorum ${channel.quorum}`))],
    ["Height", number(channel.height)],
    ["Oldest block kept", number(channel.floor)],
    ["Epoch", number(channel.epoch)],
    ["Pending requests", number(channel.pending)],
    ["Missing bodies", number(channel.missing_bodies)],
  ];
  show("summary", facts.map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value ?? "–"))));
}

function showNodes(nodes) {
  const rows = (nodes ?? []).map((node) => [
    node.id,
    [node.address, node.is_self && span("faint", " this node")],
    [badge(...STATES[node.state]), node.leads && badge("leads", "accent")],
    node.height === null ? "–" : number(node.height),
    node.why.join("; "),
  ]);
  show("nodes", table(["Id", "Address", "State", "Height", "Why"], rows, "The channel is not running, or is too busy to say."));
}

function showBlocks(blocks) {
  const rows = blocks.map(({ block, age }) => [
    number(block.number),
    ago(age),
    block.is_config ? badge("config", "accent") : number(block.transactions),
    block.bytes === null ? span("warn", "no body here") : size(block.bytes),
    html("code", { title: block.hash }, block.hash.slice(0, 16)),
  ]);
  show("blocks", table(["Number", "Written", "Transactions", "Size", "Hash"], rows, "The ledger has no block to show."));
}

function showEpochChanges(changes) {
  const named = (ids) => (ids.length > 4 ? `${ids.length} nodes` : `node${ids.length > 1 ? "s" : ""} ${ids.join(", ")}`);
  const rows = changes.map((change) => [
    number(change.epoch),
    ago(change.age),
    named(change.leaders),
    [
      badge(change.reason, change.is_routine ? "faint" : "warn"),
      change.explanation,
      change.count > 1 && ` (${number(change.count)} times in a row)`,
      ...change.removed.map(({ id, reason }) => html("div", {}, `Node ${id} lost the lead (${reason})`)),
    ],
  ]);
  show("epochs", table(["Epoch", "Began", "Led by", "Reason"], rows, "None since this node opened the channel."));
}

function showCertificates(certificates) {
  const fate = (left) => (left < 0 ? span("bad", `expired ${ago(-left)}`) : span("warn", `in ${duration(left)}`));
  const rows = certificates.filter((it) => it.is_near).map((it) => [fate(it.seconds_left), it.holder, it.role, it.name]);
  const [next] = certificates;
  const later = next ? ` The next is the ${next.role} certificate of ${next.holder}, in ${duration(next.seconds_left)}.` : "";
  const hasCopy = certificates.some((it) => it.is_near && it.holder.startsWith("consenter "));
  const caveat = hasCopy && remark("A consenter's is the config's copy. The node may have renewed it with the same key.");
  show("certificates", table(["Expires", "Holder", "Use", "Subject or setting"], rows, `None within 30 days.${later}`), caveat);
}

// ---- Polling

const main = document.querySelector("main");
const notify = (text, style) => show("notice", text && html("p", { class: `notice ${style}` }, text));

async function ask(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

async function refresh() {
  const { version, channels } = await ask("page/channels");
  const link = (channel) => `#${encodeURIComponent(channel.name)}`;
  const chosen = channels.find((channel) => link(channel) === location.hash) ?? channels[0];
  show("version", version);
  show("channels", channels.map((channel) => {
    const attributes = { href: link(channel), "aria-current": channel === chosen, class: channel.is_troubled ? "bad" : "" };
    return html("a", attributes, channel.name, channel.is_troubled && " (in trouble)");
  }));
  if (!chosen) {
    main.hidden = true;
    return notify("This node has joined no channel yet.", "");
  }
  const channel = await ask(`page/channels/${encodeURIComponent(chosen.name)}`);
  document.title = `${channel.name} · mir-orderer`;
  notify(channel.trouble && `The channel is in trouble: ${channel.trouble}`, "bad");
  show("warnings", channel.warnings.map((text) => html("p", { class: "notice warn" }, text)));
  showSummary(channel);
  showNodes(channel.nodes);
  showPlots(channel);
  showBlocks(channel.blocks);
  showEpochChanges(channel.epoch_changes);
  showCertificates(channel.certificates);
  main.hidden = false;
}

const pause = () => new Promise((resume) => {
  setTimeout(resume, POLL_MS);
  window.onhashchange = resume;
});

for (;;) {
  try {
    await refresh();
    main.classList.remove("stale");
  } catch (error) {
    notify(`This node does not answer (${error.message}). Whatever is shown below is out of date.`, "bad");
    main.classList.add("stale");
  }
  await pause();
}
