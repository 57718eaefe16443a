import { Diagram, drawLegend } from "./diagram.js";
import { byId, extent, html } from "./dom.js";
import { drawProfile } from "./profile.js";

const STATUSES = {
  ok: ["ESTIMATE OK", "good"],
  bad_data: ["BAD DATA", "warn"],
  partial: ["PARTLY UNOBSERVABLE", "warn"],
  unobservable: ["UNOBSERVABLE", "bad"],
  diverged: ["DIVERGED", "bad"],
};
const SEVERE = new Set(["voltage_low", "voltage_high", "unobservable", "diverged", "wrong_status", "topology_conflict"]);
const diagram = new Diagram(byId("diagram"));
let layout, live, answeredAt = performance.now();

async function get(route, site) {
  const query = site === undefined ? "" : `?${new URLSearchParams({ site })}`;
  const response = await fetch(`page/data/${route}${query}`, { signal: AbortSignal.timeout(route === "layout" ? 30000 : 3000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function clock(t) {
  const moment = new Date(1000 * t), today = moment.toDateString() === new Date().toDateString();
  return (today ? "" : `${moment.toLocaleDateString("sv")} `) + moment.toLocaleTimeString("en-GB");
}

const span = (s) => (s < 120 ? `${Math.round(s)} s` : s < 7200 ? `${Math.round(s / 60)} min` : `${Math.round(s / 3600)} h`);

function staleness() {
  if (!live.connected) return "no connection to the MQTT broker";
  if (live.frame_age_s === null) return "no telemetry has arrived yet";
  if (live.frame_age_s > live.frame_late_s) return `no telemetry for ${span(live.frame_age_s)}`;
  if (!live.state) return "no estimate yet";
  if (live.estimate_age_s > live.estimate_late_s) return `no new estimate for ${span(live.estimate_age_s)}`;
}

function warn(reason) {
  byId("warning").hidden = !reason;
  byId("warning").textContent = reason ? `STALE: ${reason}. What is shown is not the grid as it is now.` : "";
  document.body.classList.toggle("stale", Boolean(reason));
  const [text, kind] = reason ? ["STALE", "bad"] : STATUSES[live.state.status];
  const notes = reason ? [] : [[live.state.dead, "nodes dead"], [live.state.pseudo, "nodes rest on guessed loads"]];
  const shown = notes.filter(([count]) => count).map((note) => note.join(" "));
  if (!reason && live.state.settling) shown.unshift("settling");
  const className = `badge ${kind === "good" && shown.length ? "warn" : kind}`;
  Object.assign(byId("status"), { textContent: [text, ...shown].join(" · "), className });
}

function showFigures(state) {
  const show = (id, text, bad = false) => Object.assign(byId(id), { textContent: text, className: bad ? "bad" : "" });
  const [lowest, highest] = extent((state?.vm_pu ?? []).filter(Boolean)), known = Number.isFinite(lowest);
  const { value = null, threshold = null } = state?.chi2 ?? {}, kw = state?.losses_kw ?? null;
  show("lowest", known ? `${lowest.toFixed(3)} pu` : "–", lowest < layout.limits_pu[0]);
  show("highest", known ? `${highest.toFixed(3)} pu` : "–", highest > layout.limits_pu[1]);
  show("losses", kw === null ? "–" : Math.abs(kw) < 1e4 ? `${kw.toFixed(0)} kW` : `${(kw / 1000).toFixed(1)} MW`);
  show("chi2", threshold === null || value === null ? "no test" : `${value.toFixed(0)} / ${threshold.toFixed(0)}`, threshold !== null && value > threshold);
  show("time", state ? clock(state.t) : "–");
}

function showAlarms(alarms) {
  const ranked = [...alarms].sort((a, b) => SEVERE.has(b.type) - SEVERE.has(a.type) || b.since - a.since);
  const items = ranked.map(({ type, since, message }) =>
    html("li", { class: SEVERE.has(type) ? "bad" : "" }, html("time", {}, clock(since)), html("b", {}, type.replaceAll("_", " ")), html("p", {}, message)));
  byId("alarms").replaceChildren(...(items.length ? items : [html("li", { class: "quiet" }, "None.")]));
  byId("alarm-count").textContent = items.length ? `${items.length} active` : "";
}

function described(event) {
  const { fault, itic } = event, facts = [clock(event.t)];
  if (event.residual_pu !== null) facts.push(`${event.residual_pu.toFixed(2)} pu on ${event.phases}`);
  if (event.duration_s && !event.ongoing) facts.push(`${event.duration_s.toFixed(2)} s`);
  const causes = { upstream: "From upstream", none: "No fault" };
  const cause = fault.type ? causes[fault.type] ?? `${fault.type} fault on ${fault.phases}` : `No profile: ${event.status.replace("_", " ")}`;
  const places = fault.candidates.slice(0, 3).filter((place, rank) => !rank || place.probability >= 0.01).map((place) => {
    const details = [place.element, `${Math.round(100 * place.probability)}%`];
    if (place.distance_m !== null) details.push(`at ${place.distance_m.toFixed(0)} m`);
    if (place.resistance_ohm !== null) details.push(`${place.resistance_ohm.toFixed(1)} Ω`);
    return html("li", {}, details.join(" · "));
  });
  return html("article", {},
    html("p", { class: "headline" }, event.category[0].toUpperCase() + event.category.slice(1)),
    html("p", {}, facts.join(" · ")),
    html("p", {}, cause + (itic ? ` · ${new Set([...itic.below, ...itic.above]).size} loads outside ITIC` : "")),
    html("ol", {}, ...places),
  );
}

function showEvents({ event, fault }) {
  const events = [event, fault?.t === event?.t ? null : fault].filter(Boolean).map(described);
  byId("event").replaceChildren(...(event ? events : [html("p", { class: "quiet" }, "None since the daemon started.")]));
}

function draw() {
  if (!layout) return;
  showFigures(live.state);
  showAlarms(live.alarms);
  showEvents(live);
  diagram.draw(layout, live);
  drawProfile(byId("profile"), layout, live.state);
}

async function refresh() {
  const sites = await get("sites"), name = new URLSearchParams(location.search).get("site") ?? sites[0]?.name ?? "rtse";
  answeredAt = performance.now();
  byId("site").textContent = name;
  document.title = `${name} · rtse`;
  const links = sites.filter((site) => site.name !== name).map((site) =>
    html("a", { href: `?${new URLSearchParams({ site: site.name })}` }, site.running ? site.name : `${site.name} (down)`));
  if (links.map((link) => link.textContent).join("") !== byId("sites").textContent) byId("sites").replaceChildren(...links);
  if (!sites.some((site) => site.name === name && site.running)) return warn("this site is not running; see the daemon's log");
  const fresh = await get("live", name);
  if (fresh.edition !== layout?.edition) {
    const drawing = await get("layout", name);
    if (drawing.edition !== fresh.edition) return;
    drawLegend(byId("legend"), (layout = drawing));
  }
  live = fresh;
  warn(staleness());
  draw();
}

addEventListener("resize", draw);
for (;;) {
  try {
    await refresh();
  } catch {
    warn(`no answer from the daemon for ${span((performance.now() - answeredAt) / 1000)}`);
  }
  await new Promise((resolve) => setTimeout(resolve, 700));
}
