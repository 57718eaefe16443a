// The panel for whatever is picked: its values, its trend, what is joined to it, and what can be done to it.

import { button, byId, html, rebuild, setText } from "./dom.js";
import { OF_READINGS, OF_VOLTAGES, readingColumns, voltageColumns } from "./lists.js";
import { where } from "./site.js";
import { Table } from "./table.js";
import { cause, clock, figures, fixed, percent, power, span } from "./words.js";

const MOST_LINKS = 40, PHASES = 3;
const column = (title, value, text, more = {}) => ({ title, value, text, ...more });

// Each gives: the columns of numbers that it `needs`; `lines` of text; `tables`, as columns and rows; `trends`; and `related` things.
const KINDS = {
  bus(desk, bus) {
    const { site, number } = desk, voltages = where(site.voltages.bus, (own) => own === bus), nodes = where(site.nodes.bus, (own) => own === bus);
    const total = (name) => nodes.reduce((sum, node) => sum - number(name, node), 0), attached = site.injections.name.filter((_, k) => site.injections.bus[k] === bus);
    const drawn = (sign = total("injection_kw") < 0 ? -1 : 1) =>
      `${sign < 0 ? "Fed in" : "Drawn"} by ${attached.slice(0, 5).join(", ")}: ${power(sign * total("injection_kw"))}, ${power(sign * total("injection_kvar"), "var")}`;
    const ends = new Set(where(site.ends.node, (node) => site.nodes.bus[node] === bus));
    const branches = where(site.branches.name, (_, k) => site.branches.start[k] <= Math.max(...ends) && site.endsOf(k).some((end) => ends.has(end)));
    return {
      needs: [...OF_VOLTAGES, "injection_kw", "injection_kvar"],
      lines: () => [`Limits: ${site.limitsOf(bus).join(" to ")} pu`, ...(attached.length ? [drawn()] : [])],
      tables: [[voltageColumns(desk).slice(0, 5), () => voltages]],
      trends: voltages.slice(0, PHASES).map((k) => ({ name: "vm_pu", which: k, label: `${site.voltages.name[k]}, pu` })),
      related: [...branches.map((key) => ({ kind: "branch", key })), ...where(site.points.bus, (own) => own === bus).map((key) => ({ kind: "point", key }))],
    };
  },

  branch(desk, branch) {
    const { site, number } = desk, name = site.branches.name[branch], rating = site.branches.rating[branch], ends = site.endsOf(branch);
    const columns = [
      column("From node", (k) => site.nodes.name[site.ends.node[k]]), column("Active", (k) => number("p_kw", k), (kw) => power(kw)),
      column("Reactive", (k) => number("q_kvar", k), (kvar) => power(kvar, "var")), column("Amperes", (k) => number("i_a", k), (a) => fixed(a, 1)),
      column("Loading", (k) => number("loading", k), percent, { isBad: (k) => number("loading", k) > site.max_loading }),
    ];
    const points = where(site.points.at, (at) => at === name || at.startsWith(`${name}:`));
    return {
      needs: ["p_kw", "q_kvar", "i_a", "loading", "flow_pseudo"],
      lines: () => [
        `${desk.live.state?.open.includes(name) ? "Open" : "Closed"}. ${rating ? `Rated ${rating}` : "No rating"}.`
          + (ends.some((k) => number("flow_pseudo", k)) ? " Its flow rests on guessed loads." : ""),
      ],
      tables: [[columns, () => ends]],
      trends: [rating ? { name: "branch_loading", which: branch, label: "loading, %", scale: 100 } : { name: "branch_kw", which: branch, label: "kW" }],
      related: [...site.busesOf({ kind: "branch", key: branch }).map((key) => ({ kind: "bus", key })), ...points.map((key) => ({ kind: "point", key }))],
    };
  },

  point(desk, point) {
    const { site } = desk, { id, kind, at, phase, unit } = Object.fromEntries(Object.entries(site.points).map(([name, values]) => [name, values[point]]));
    const command = () => desk.live.commands.find((own) => own.point === id), sender = () => desk.live.devices?.[desk.number("sender", point)]?.[0];
    const ordered = (c) => `${c.action} ${c.value ?? ""} by ${c.by}, until ${c.until ? clock(c.until) : "released"}: ${c.reason}`;
    const setting = { status: "override", tap: "override", v_phasor: null, i_phasor: null }[kind];
    return {
      needs: [...OF_READINGS, "sender"],
      lines: () => [`${kind} at ${at}${phase ? `, phase ${phase}` : ""}${sender() ? `, from ${sender()}` : ""}`, ...(command() ? [`In force: ${ordered(command())}`] : [])],
      tables: [[readingColumns(desk).slice(1), () => [point]]],
      trends: ["measured", "estimated"].map((name) => ({ name, which: point, label: `${name} ${unit}` })),
      related: [site.element(at)].filter(Boolean),
      actions: () => [
        ...(command() ? [{ action: "release", point: id }] : []), { action: "exclude", point: id },
        ...(setting === null ? [] : [{ action: setting ?? "enter", point: id, kind, unit }]),
      ],
    };
  },

  device(desk, name) {
    const place = () => desk.live.devices?.findIndex(([own]) => own === name) ?? -1;
    const points = (k = place()) => (k < 0 ? [] : where(desk.live.numbers.sender ?? [], (sender) => sender === k));
    return {
      needs: [...OF_READINGS, "sender"],
      lines: () => [`${desk.live.state?.ailing_devices[name] ?? "reporting"}; its newest reading is ${span(desk.live.devices?.[place()]?.[2])} old`],
      tables: [[readingColumns(desk).filter((_, k) => k !== 2 && k !== 3), points, (key) => desk.pick({ kind: "point", key })]],
      trends: [{ name: "device_age_s", get which() { return place(); }, label: "age, s" }],
    };
  },

  error(desk, key) {
    const error = () => desk.live.state?.model_errors.find((own) => `${own.kind} ${own.subject}` === key);
    return {
      lines: () => [error()?.text ?? "The readings no longer show it."],
      trends: [{ name: "model_error", which: key, label: key.split(" ")[0] }],
      related: [desk.site.element(key.slice(key.indexOf(" ") + 1))].filter(Boolean),
    };
  },

  event(desk, _, { event }) {
    const columns = [
      column("Place", (c) => c.element), column("Likely", (c) => c.probability, percent), column("Metres", (c) => c.distance_m, (m) => fixed(m, 0)),
      column("Ohms", (c) => c.resistance_ohm, (ohms) => fixed(ohms, 1)),
    ];
    return {
      title: `${event.category} at ${clock(event.t)}`,
      lines: () => [`${figures(event.residual_pu)} pu on ${event.phases}; ${cause(event)}`, ...(event.itic === null ? [] : [`${event.itic} loads outside ITIC`])],
      tables: [[columns, () => event.fault.candidates.slice(0, 5)]],
    };
  },
};

export class Details {
  constructor(desk, thing) {
    Object.assign(this, { desk, needs: [], tables: [], trends: [], related: [], actions: () => [] }, KINDS[thing.kind](desk, thing.key, thing));
    this.text = html("div");
    this.tables = this.tables.map(([columns, rows, onPick]) => [new Table(columns, { onPick }), rows]);
    const named = (own) => (own.kind === "bus" ? "bus " : "") + desk.site.nameOf(own);
    setText(byId("detail-title"), this.title ?? named(thing));
    byId("detail").replaceChildren(this.text, ...this.tables.map(([table]) => table.root));
    byId("related").replaceChildren(...this.related.slice(0, MOST_LINKS).map((own) => button(named(own), () => desk.pick(own), { class: "link" })));
  }

  draw() {
    const lines = this.lines(), { operator } = this.desk, actions = operator.mayAct ? this.actions() : [];
    rebuild(this.text, lines, () => lines.map((line) => html("p", {}, line)));
    for (const [table, rows] of this.tables) table.show(rows());
    rebuild(byId("actions"), actions, () => actions.map((command) => operator.button(command)));
  }
}
