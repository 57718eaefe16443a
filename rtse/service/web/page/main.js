// The desk: what is picked and which list is open, and the loop that asks the daemon for what those need.

import { drawRanking, drawTrend } from "./charts.js";
import { Details } from "./details.js";
import { Diagram, drawLegend } from "./diagram.js";
import { button, byId, html, rebuild, setText } from "./dom.js";
import { lists } from "./lists.js";
import { Operator } from "./operator.js";
import { offerSearch } from "./search.js";
import { address, get, getLive, Site } from "./site.js";
import { drawAlarms, drawFigures, drawStatus, staleness } from "./summary.js";
import { Table } from "./table.js";
import { clock, span } from "./words.js";

const ALWAYS = ["vm_pu", "branch_kw", "branch_loading"], EVERY_MS = 700;
const LIST_OF_ALARM = { model_mismatch: "Model", chi_square: "Readings", clock_skew: "Devices", stale_device: "Devices", overload: "Branches" };

class Desk {
  journal = { alarms: [], answers: [], events: [] };
  tab = "Voltages";
  answeredAt = performance.now();
  operator = new Operator(this);
  diagram = new Diagram(byId("diagram"), (thing) => this.pick(thing, false));

  number = (name, k) => this.live.numbers[name]?.[k] ?? NaN;

  pick = (thing, moves = true) => {
    if (!thing) return;
    Object.assign(this, { picked: thing, details: new Details(this, thing) });
    byId("trend").hidden = true;
    if (thing.kind === "event") this.showSag(thing.event);
    this.details.draw();
    this.diagram.shown.picked = thing;
    this.diagram.show(moves ? this.site.busesOf(thing) : []);
    this.refresh();
  };

  // An alarm with no place of its own leads to the list that explains it.
  follow(alarm) {
    const thing = this.site.subjectOf(alarm);
    if (this.sag) this.showSag();
    if (thing) this.pick(thing);
    else this.open(LIST_OF_ALARM[alarm.type] ?? (this.site.alarm_subjects[alarm.type] === "point" ? "Readings" : "Voltages"));
  }

  async showSag(event) {
    const vm = event && (await get("event", { site: this.name, id: event.id }));
    this.sag = vm ? { event, vm_pu: vm.map((own) => own ?? NaN) } : undefined;
    byId("past").hidden = !vm;
    setText(byId("past-title"), vm ? `During the ${event.category} of ${clock(event.t)}` : "");
    drawLegend(byId("legend"), this.site, Boolean(vm));
    this.diagram.draw(this.site, { live: this.live, picked: this.picked, sag: this.sag });
    if (vm) this.diagram.showAll();
  }

  open(tab) {
    this.tab = tab;
    [...byId("tabs").children].forEach((own) => Object.assign(own, { ariaSelected: own.textContent === tab, tabIndex: own.textContent === tab ? 0 : -1 }));
    byId("ranking").hidden = tab !== "Voltages";
    byId("filter").value = "";
    byId("list").replaceChildren(this.lists[tab].table.root);
    if (this.live) this.drawList();
    this.refresh();
  }

  adopt(layout) {
    Object.assign(this, { site: new Site(layout), live: undefined, picked: undefined, details: undefined, sag: undefined });
    this.lists = lists(this);
    for (const list of Object.values(this.lists)) list.table = new Table(list.columns, { ...list, onPick: (row) => this.pick(list.thing(row)) });
    byId("tabs").replaceChildren(...Object.keys(this.lists).map((tab) => button(tab, () => this.open(tab), { role: "tab", "aria-controls": "panel" })));
    for (const id of ["detail", "related", "actions"]) byId(id).replaceChildren();
    byId("detail").append(html("p", { class: "quiet" }, "Pick a bus, a branch, a meter or an alarm."));
    setText(byId("detail-title"), "Details");
    byId("trend").hidden = byId("past").hidden = true;
    drawLegend(byId("legend"), this.site, false);
    this.open(this.tab);
  }

  drawList() {
    const { table, rows } = this.lists[this.tab];
    if (this.tab === "Events") table.empty = this.journal.problem ?? "None.";
    table.show(rows(), byId("filter").value.trim().toLowerCase());
    if (this.tab === "Voltages") drawRanking(byId("ranking"), this);
  }

  // The diagram is the costly part, and is left alone unless the window or the alarms have changed.
  draw(anew = false) {
    if (!this.live) return;
    const { live } = this, drawn = JSON.stringify([live.edition, live.state?.t, live.alarms, live.fault?.t]);
    drawFigures(this);
    drawAlarms(this);
    this.operator.draw();
    this.details?.draw();
    this.drawList();
    byId("recording").hidden = !live.windows;
    if (live.windows) Object.assign(byId("slider"), { max: live.windows - 1, value: this.window ?? live.windows - 1, ariaValueText: clock(live.state.t) });
    if (anew || drawn !== this.drawn) this.diagram.draw(this.site, { live, picked: this.picked, sag: this.sag });
    this.drawn = drawn;
  }

  async findSite() {
    const sites = await get("sites"), name = (this.name = new URLSearchParams(location.search).get("site") ?? sites[0]?.name ?? "rtse");
    const link = (site) => html("a", { href: address("", { site: site.name }) }, site.running ? site.name : `${site.name} (down)`);
    this.answeredAt = performance.now();
    setText(byId("site"), name);
    document.title = `${name} · rtse`;
    byId("case").href = address("case", { site: name });
    rebuild(byId("sites"), sites, () => sites.filter((site) => site.name !== name).map(link));
    return sites.some((site) => site.name === name && site.running);
  }

  async update() {
    if (!(await this.findSite())) return drawStatus("this site is not running; see the daemon's log");
    const site = this.name, { details } = this;
    if (!this.site) return this.adopt(await get("layout", { site }, 60000));
    const columns = [...ALWAYS, ...(this.lists[this.tab].needs ?? []), ...(details?.needs ?? [])].join();
    const live = await getLive({ site, columns, window: this.window }, this.site);
    if (live.edition !== this.site.edition) return this.adopt(await get("layout", { site }, 60000));
    this.live = live;
    drawStatus(staleness(live), live);
    this.draw();
    const until = live.windows ? live.state.t : undefined;
    if (details?.trends.length && details.trends.every(({ which }) => which !== -1)) {
      const answers = await Promise.all(details.trends.map(({ name, which }) => get("trend", { site, name, which, until })));
      if (details === this.details) byId("trend").hidden = false;
      if (details === this.details) drawTrend(byId("trend"), details.trends, answers);
    }
    if (live.journal_edition !== this.journal.edition && !this.lists[this.tab].needs) {
      this.journal = { ...(await get("journal", { site, until }, 20000)), edition: live.journal_edition };
      this.drawList();
    }
  }

  // Asks now, or as soon as the question that is under way has been answered.
  refresh() {
    this.isWanted = true;
    this.wake?.();
  }

  async run() {
    for (;;) {
      this.isWanted = false;
      try {
        await this.update();
      } catch (error) {
        const isSilence = error.name === "TimeoutError" || /fetch|network|load failed|not found/i.test(error.message);
        drawStatus(isSilence ? `no answer from the daemon for ${span((performance.now() - this.answeredAt) / 1000)}` : `the page failed (${error.message})`);
      }
      if (!this.isWanted) await new Promise((wake) => setTimeout((this.wake = wake), EVERY_MS));
    }
  }
}

const desk = new Desk();
offerSearch(desk);
addEventListener("resize", () => desk.draw(true));
byId("filter").addEventListener("input", () => desk.live && desk.drawList());
byId("whole").addEventListener("click", () => desk.diagram.showAll());
byId("present").addEventListener("click", () => desk.showSag());
byId("slider").addEventListener("input", ({ target }) => {
  desk.window = target.valueAsNumber;
  desk.refresh();
});
byId("tabs").addEventListener("keydown", ({ key, target }) => {
  const next = { ArrowRight: target.nextSibling ?? byId("tabs").firstChild, ArrowLeft: target.previousSibling ?? byId("tabs").lastChild }[key];
  next?.focus();
  next?.click();
});
desk.run();
