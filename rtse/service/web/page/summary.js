// What is always in sight: the status, the main figures and the alarms.

import { button, byId, extent, html, rebuild, setText } from "./dom.js";
import { clock, percent, power, spaced, span } from "./words.js";

const STATUSES = {
  ok: ["ESTIMATE OK", "good"],
  bad_data: ["BAD DATA", "warn"],
  partial: ["PARTLY UNOBSERVABLE", "warn"],
  unobservable: ["UNOBSERVABLE", "bad"],
  diverged: ["DIVERGED", "bad"],
};
const PRIORITIES = ["high", "medium", "low"];

export function staleness(live) {
  if (live.windows) return undefined; // a recording is as fresh as it will ever be
  if (!live.connected) return "no connection to the MQTT broker";
  if (live.frame_age_s === null) return "no telemetry has arrived yet";
  if (live.frame_age_s > live.frame_late_s) return `no telemetry for ${span(live.frame_age_s)}`;
  if (!live.state) return "no estimate yet";
  if (live.estimate_age_s > live.estimate_late_s) return `no new estimate for ${span(live.estimate_age_s)}`;
}

export function drawStatus(reason, live) {
  byId("warning").hidden = !reason;
  setText(byId("warning"), reason ? `STALE: ${reason}. What is shown is not the grid as it is now.` : "");
  document.body.classList.toggle("stale", Boolean(reason));
  const [text, kind] = reason ? ["STALE", "bad"] : STATUSES[live.state.status], byHand = live?.commands.filter((own) => own.point).length;
  const notes = reason ? [] : [[live.state.dead, "nodes dead"], [live.state.pseudo, "nodes rest on guessed loads"], [byHand, "set by hand"]];
  const shown = notes.filter(([count]) => count).map((note) => note.join(" "));
  if (!reason && live.state.settling) shown.unshift("settling");
  const className = `badge ${kind === "good" && shown.length ? "warn" : kind}`;
  Object.assign(byId("status"), { textContent: [text, ...shown].join(" · "), className });
}

export function drawFigures({ site, live: { state, numbers } }) {
  const show = (id, text, bad = false) => Object.assign(byId(id), { textContent: text, className: bad ? "bad" : "" });
  const vm = numbers.vm_pu ?? [], [lowest, highest] = extent(vm.filter(Boolean)), known = Number.isFinite(lowest);
  const { value = null, threshold = null } = state?.chi2 ?? {}, loading = extent((numbers.branch_loading ?? []).filter(Number.isFinite))[1];
  const limits = (pu) => site.limitsOf(site.voltages.bus[vm.indexOf(pu)]);
  show("lowest", known ? `${lowest.toFixed(3)} pu` : "–", lowest < limits(lowest)[0]);
  show("highest", known ? `${highest.toFixed(3)} pu` : "–", highest > limits(highest)[1]);
  show("loading", percent(loading), loading > site.max_loading);
  show("losses", power(state?.losses_kw));
  show("chi2", threshold === null || value === null ? "no test" : `${value.toFixed(0)} / ${threshold.toFixed(0)}`, threshold !== null && value > threshold);
  show("time", clock(state?.t));
}

function alarmItem(desk, alarm) {
  const { type, subject, priority, since, message, acknowledged_by: by, shelved_until: until } = alarm, { operator } = desk;
  const act = (action, text) => operator.button({ action, alarm: type, subject }, text);
  const actions = !operator.mayAct ? [] : until ? [act("release", "Unshelve")] : [...(by ? [] : [act("acknowledge")]), act("shelve")];
  const handling = until ? `shelved until ${clock(until)}` : by ? `acknowledged by ${by}` : "new";
  const head = [html("span", { class: "priority" }, priority), html("b", {}, spaced(type)), html("time", {}, clock(since)), html("span", { class: "message" }, message)];
  const goTo = button("", () => desk.follow(alarm), { class: "go", "data-key": `${type} ${subject}` });
  goTo.append(...head);
  return html("li", { class: `${priority} ${until || by ? "handled" : ""}` }, goTo, html("div", { class: "bar" }, html("small", {}, handling), ...actions));
}

// The new ones come first, by priority, and the shelved ones last.
export function drawAlarms(desk) {
  const { alarms, commands } = desk.live, rank = (own) => 3 * (own.shelved_until ? 2 : own.acknowledged_by ? 1 : 0) + PRIORITIES.indexOf(own.priority);
  const waiting = commands.filter((c) => c.action === "shelve" && !alarms.some((own) => own.type === c.alarm && own.subject === c.subject));
  const unraised = waiting.map((c) => ({ type: c.alarm, subject: c.subject, priority: "low", message: `${c.subject}: not raised while shelved`, shelved_until: c.until }));
  const ranked = [...alarms, ...unraised].sort((a, b) => rank(a) - rank(b) || b.since - a.since), active = ranked.filter((own) => !own.shelved_until);
  rebuild(byId("alarms"), [ranked, desk.operator.mayAct], () => (ranked.length ? ranked.map((own) => alarmItem(desk, own)) : [html("li", { class: "quiet" }, "None.")]));
  const counts = [[active.length, "active"], [active.filter((own) => !own.acknowledged_by).length, "new"], [ranked.length - active.length, "shelved"]];
  setText(byId("alarm-count"), counts.filter(([count]) => count).map((own) => own.join(" ")).join(", "));
}
