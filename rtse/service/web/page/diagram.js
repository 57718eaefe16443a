// The one-line diagram. Whatever its colours say of a limit, a mark or a line's pattern says too.

import { extent, html, remPx, svg } from "./dom.js";
import { percent, voltage } from "./words.js";

const DEAD = "#667080", UNKNOWN = "#b08cff";
// Normal is calm, and colour is kept for what needs a look. Orange and blue stay apart for colour-blind eyes.
const SCALE = ["#ff4d55", "#ffa24a", "#e3d9a6", "#9fd8c0", "#8fd0ea", "#4f9dff", "#ff4d55"];
const SAG_STEPS = [0.5, 0.7, 0.9, 1.1, 1.2, 1.4], SAG_WIDTHS = [2.6, 2, 1.5, 0.8, 1.5, 2, 2.6];
const SYMBOLS = {
  switch: "M-6-6h12v12h-12z",
  transformer: "M-9 0a5.5 5.5 0 1 0 11 0a5.5 5.5 0 1 0-11 0M-2 0a5.5 5.5 0 1 0 11 0a5.5 5.5 0 1 0-11 0",
  source: "M-11 0a11 11 0 1 0 22 0a11 11 0 1 0-22 0M-6 0q3-8 6 0t6 0",
  suspect: "M0-14L13 9H-13z",
  alarm: "M0-15L15 0L0 15L-15 0z",
  beyond: "M0-7L7 5H-7z",
  fault: "M4-15L-8 3H-1L-4 15L8-3H1z",
  picked: "M-19 0a19 19 0 1 0 38 0a19 19 0 1 0-38 0",
};
const MOST_SWITCHES = 60, MOST_NAMES = 90, MOST_ARROWS = 600, MOST_DOTS = 1000, MOST_MARKS = 150;
const NEAR_RATING = 0.8, BUSES_IN_A_CLOSE_VIEW = 40, MOST_ZOOM = 2000, REACH_PX = 14;

function edges([low, high]) {
  const below = 1 - low, above = high - 1;
  return [low, 1 - 0.6 * below, 1 - 0.2 * below, 1 + 0.2 * above, 1 + 0.6 * above, high];
}

export function drawLegend(list, site, isSag) {
  const steps = (isSag ? SAG_STEPS : edges(site.usual_limits_pu)).map((step) => step.toFixed(2));
  const item = (shape, text) => html("li", {}, svg("svg", { viewBox: "-15 -15 30 30" }, shape), text);
  const stroke = (paint, kind = "", width = 1) => svg("path", { d: "M-13 0h26", stroke: paint, "stroke-width": 5 * width, class: `span ${kind}` });
  const symbol = (name, kind = "") => svg("path", { d: SYMBOLS[name], class: `${name} ${kind}` });
  list.replaceChildren(
    ...SCALE.map((paint, k) => item(stroke(paint, "", isSag ? SAG_WIDTHS[k] : 1), k ? `${steps[k - 1]}+` : `<${steps[0]}`)),
    item(stroke(DEAD, "dead"), "dead"),
    item(stroke(UNKNOWN, "unknown"), "unobservable"),
    ...(isSag ? [] : [item(symbol("switch", "open"), "open"), item(symbol("beyond"), "beyond limit"), item(svg("path", { d: "M-13 0h26", class: "overload", "stroke-width": 16 }), "overloaded")]),
    ...(isSag ? [] : [item(symbol("alarm"), "alarm"), item(symbol("suspect"), "suspect")]),
    item(symbol("fault"), "fault"),
  );
}

function distanceToSegment([x, y], [ax, ay], [bx, by]) {
  const along = Math.min(Math.max(((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2 || 1), 0), 1);
  return Math.hypot(x - ax - along * (bx - ax), y - ay - along * (by - ay));
}

const leastOf = (values) => values.reduce((best, value, k) => (value < best[1] ? [k, value] : best), [-1, Infinity]);

// The marks and labels of one drawing. A label that would cover another is left out.
class Overlay {
  marks = [];
  labels = [];
  taken = [];

  constructor(width, size) {
    Object.assign(this, { width, size });
  }

  mark(name, [x, y], title, kind = "", turn = 0) {
    const { size } = this, transform = `translate(${x} ${y}) scale(${size}) rotate(${turn})`;
    this.taken.push([x - 10 * size, y + 5 * size, 20 * size]);
    this.marks.push(svg("path", { d: SYMBOLS[name], class: `${name} ${kind}`, transform }, svg("title", {}, title)));
  }

  label(text, [x, y], loud) {
    const { size, width, taken } = this, length = 8 * size * text.length * (loud ? 1.05 : 0.85), shift = size * (loud ? 10 : 7);
    const free = ([left, top]) =>
      left > 0 && left + length < width && top > 12 * size && !taken.some(([l, t, w]) => left < l + w && l < left + length && Math.abs(t - top) < 14 * size);
    const tops = (loud ? [-20, 30, -36, 46] : [-7, 17]).map((up) => y + up * size);
    const [left, top] = [x + shift, x - shift - length].flatMap((l) => tops.map((t) => [l, t])).find(free) ?? [];
    if (top === undefined || this.labels.some((own) => loud && own.textContent === text)) return;
    taken.push([left, top, length]);
    this.labels.push(svg("text", { x: left, y: top, class: loud ? "loud" : "" }, text));
  }
}

export class Diagram {
  view = { zoom: 1, x: 0, y: 0 };

  constructor(root, onPick) {
    Object.assign(this, { root, onPick });
    const at = (event, box = root.getBoundingClientRect()) => [event.clientX - box.left, event.clientY - box.top];
    root.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY / 400), at(event));
    });
    root.addEventListener("pointerdown", () => (this.dragged = 0));
    root.addEventListener("pointermove", (event) => {
      if (!event.buttons) return;
      this.dragged += Math.abs(event.movementX) + Math.abs(event.movementY);
      this.pan(event.movementX, event.movementY);
    });
    root.addEventListener("pointerup", (event) => this.dragged < 5 && this.pick(at(event), REACH_PX));
    root.addEventListener("keydown", (event) => {
      const middle = [root.clientWidth / 2, root.clientHeight / 2], step = root.clientHeight / 6;
      const keys = {
        ArrowLeft: () => this.pan(step, 0), ArrowRight: () => this.pan(-step, 0), ArrowUp: () => this.pan(0, step), ArrowDown: () => this.pan(0, -step),
        "+": () => this.zoom(1.5, middle), "=": () => this.zoom(1.5, middle), "-": () => this.zoom(1 / 1.5, middle),
        0: () => this.showAll(), Enter: () => this.pick(middle, Infinity),
      };
      if (!keys[event.key] || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      keys[event.key]();
    });
  }

  move(view) {
    this.view = { ...this.view, ...view };
    this.frame ??= requestAnimationFrame(() => this.draw());
  }

  pan(x, y) {
    this.move({ x: this.view.x + x, y: this.view.y + y });
  }

  zoom(by, [px, py]) {
    const { zoom, x, y } = this.view, factor = Math.min(Math.max(zoom * by, 1), MOST_ZOOM) / zoom;
    this.move({ zoom: zoom * factor, x: px - (px - x) * factor, y: py - (py - y) * factor });
  }

  showAll() {
    this.move({ zoom: 1, x: 0, y: 0 });
  }

  // Brings these buses to the middle, near enough for their neighbours' names to be read.
  show(buses) {
    if (!buses.length || this.site.buses.name.length <= MOST_NAMES) return this.move(buses.length ? { zoom: 1, x: 0, y: 0 } : {});
    const { clientWidth: width, clientHeight: height } = this.root, at = this.placed({ zoom: 1, x: 0, y: 0 });
    const [x, y] = [0, 1].map((axis) => extent(buses.map((bus) => at[bus][axis]))).map(([low, high]) => (low + high) / 2);
    const away = Float32Array.from(at, ([px, py]) => Math.max(Math.abs(px - x) / width, Math.abs(py - y) / height));
    const reach = Math.max(...buses.map((bus) => 1.3 * away[bus]), away.sort()[BUSES_IN_A_CLOSE_VIEW]);
    const zoom = Math.min(Math.max(0.5 / reach, 1), MOST_ZOOM);
    this.move({ zoom, x: width / 2 - zoom * x, y: height / 2 - zoom * y });
  }

  pick(point, reach) {
    if (!this.site) return;
    const at = this.placed(this.view), { branch, one, other } = this.site.spans;
    const [bus, toBus] = leastOf(at.map(([x, y]) => Math.hypot(x - point[0], y - point[1])));
    const [span, toSpan] = leastOf(branch.map((_, k) => distanceToSegment(point, at[one[k]], at[other[k]])));
    if (toBus < 0.6 * reach || (toBus < reach && toSpan >= toBus - 1)) this.onPick({ kind: "bus", key: bus });
    else if (toSpan < reach) this.onPick({ kind: "branch", key: branch[span] });
  }

  placed({ zoom, x, y }) {
    const { clientWidth: width, clientHeight: height } = this.root, { buses } = this.site;
    const [[left, right], [bottom, top]] = [extent(buses.x), extent(buses.y)], margin = 2.4 * remPx();
    const fits = [(width - 2 * margin) / (right - left || 1), (height - margin) / (top - bottom || 1)];
    // A diagram is no map, and may be stretched a little to use the screen.
    const [across, up] = fits.map((fit) => Math.min(fit, 2.2 * Math.min(...fits)));
    return buses.x.map((px, bus) => [
      Math.round(x + zoom * (width / 2 + across * (px - (left + right) / 2))),
      Math.round(y + zoom * (height / 2 - up * (buses.y[bus] - (bottom + top) / 2))),
    ]);
  }

  // `shown` has the live data, the thing that is picked, and any event whose sag is drawn instead of the estimate.
  draw(site = this.site, shown = this.shown) {
    cancelAnimationFrame(this.frame);
    Object.assign(this, { site, shown, frame: undefined });
    if (!site) return;
    const { live, picked, sag } = shown, { clientWidth: width, clientHeight: height } = this.root, size = remPx() / 15;
    const at = this.placed(this.view), vm = site.worstByBus(sag?.vm_pu ?? live.numbers.vm_pu), overlay = new Overlay(width, size);
    const inView = ([x, y]) => x > 0 && x < width && y > 0 && y < height, seen = at.flatMap((point, bus) => (inView(point) ? bus : []));
    const levels = Array.from(vm, (own, bus) => (sag ? SAG_STEPS : edges(site.limitsOf(bus))).filter((step) => own >= step).length);
    const paint = (bus) => (vm[bus] === 0 ? DEAD : Number.isNaN(vm[bus]) ? UNKNOWN : SCALE[levels[bus]]);
    // A line of one pixel with plain ends is drawn several times as fast.
    const thick = seen.length > 3 * MOST_DOTS ? 1 / devicePixelRatio : size * (seen.length > MOST_DOTS ? 1.3 : seen.length > 250 ? 2.4 : 3.6);
    const middle = (buses) => [0, 1].map((axis) => (at[buses[0]][axis] + at[buses.at(-1)][axis]) / 2);
    const scene = { at, vm, levels, paint, thick, size, overlay, inView, middle, width, height };

    if (site.busesOf(picked).length) {
      overlay.mark("picked", middle(site.busesOf(picked)), site.nameOf(picked));
      const isLabelled = !sag && picked.kind === "branch" && live.numbers.branch_loading?.[picked.key] > site.max_loading;
      if (!isLabelled) overlay.label(site.nameOf(picked), middle(site.busesOf(picked)), true);
    }
    const fault = this.drawFault(scene, sag?.event ?? live.fault);
    const sources = site.injections.bus.filter((bus, k) => site.injections.is_source[k] && inView(at[bus]));
    for (const bus of sources.length <= 12 ? sources : []) overlay.mark("source", at[bus], site.buses.name[bus]);
    if (!sag) this.markTrouble(scene, seen);
    const lines = this.drawSpans(scene);
    const dots = (seen.length > MOST_DOTS ? [] : seen).map((bus) => {
      const name = site.buses.name[bus], attributes = { cx: at[bus][0], cy: at[bus][1], r: 1.1 * thick, fill: paint(bus), class: "bus" };
      if (seen.length <= MOST_NAMES) overlay.label(sag && vm[bus] < 0.9 ? `${name} ${vm[bus].toFixed(2)}` : name, at[bus], false);
      return svg("circle", attributes, svg("title", {}, `${name}: ${voltage(vm[bus])}`));
    });
    this.root.classList.toggle("dense", seen.length > 3 * MOST_DOTS);
    this.root.replaceChildren(...fault, ...lines, ...dots, ...overlay.marks, ...overlay.labels);
  }

  markTrouble({ at, vm, levels, overlay, inView, middle }, seen) {
    const { site } = this, { live } = this.shown;
    for (const alarm of live.alarms.filter((own) => !own.shelved_until)) {
      const thing = site.subjectOf(alarm), buses = site.busesOf(thing);
      if (!buses.length || !inView(middle(buses)) || live.state?.bad_data.includes(alarm.subject)) continue;
      overlay.mark("alarm", middle(buses), alarm.message, alarm.priority);
      if (thing.kind !== "branch") overlay.label(alarm.subject, middle(buses), true);
    }
    for (const id of live.state?.bad_data.slice(0, 50) ?? []) {
      const place = at[site.points.bus[site.index.point.get(id)]];
      if (!place || !inView(place)) continue;
      overlay.mark("suspect", place, id);
      overlay.label(id, place, true);
    }
    for (const bus of seen.filter((own) => vm[own] > 0 && levels[own] % (SCALE.length - 1) === 0).slice(0, MOST_MARKS)) {
      overlay.mark("beyond", at[bus], `${site.buses.name[bus]}: ${voltage(vm[bus])}`, "", levels[bus] ? 0 : 180);
    }
  }

  drawFault({ at, size, overlay }, event) {
    return (event?.fault.candidates ?? []).flatMap(({ element, probability, position }, rank) => {
      const buses = this.site.busesOf(this.site.element(element)), [a, b] = [at[buses[0]], at[buses.at(-1)]];
      if (a && rank === 0) overlay.mark("fault", [0, 1].map((axis) => a[axis] + (position ?? 0.5) * (b[axis] - a[axis])), element);
      if (!a || probability <= 0.05) return [];
      return svg("path", { d: `M${a}L${b}`, class: "candidate", "stroke-width": 14 * size, opacity: 0.2 + 0.4 * probability });
    });
  }

  drawSpans({ at, vm, levels, paint, thick, size, overlay, inView, middle, width, height }) {
    const { branches, spans, max_loading: limit } = this.site, { live, sag } = this.shown, open = new Set(sag ? [] : live.state?.open);
    const isOutside = ([ax, ay], [bx, by]) => Math.max(ax, bx) < 0 || Math.min(ax, bx) > width || Math.max(ay, by) < 0 || Math.min(ay, by) > height;
    const visible = spans.branch.flatMap((_, k) => (isOutside(at[spans.one[k]], at[spans.other[k]]) ? [] : k));
    const switches = visible.filter((k) => branches.kind[spans.branch[k]] === "switch").length, paths = new Map();
    let arrows = "", overloads = "";
    // An event keeps no statuses, and those of the present may differ, so its switches are not drawn.
    for (const k of visible.filter((own) => !sag || branches.kind[spans.branch[own]] !== "switch")) {
      const [branch, a, b] = [spans.branch[k], spans.one[k], spans.other[k]], name = branches.name[branch], kind = branches.kind[branch];
      const isOpen = open.has(name), dead = vm[a] === 0 || vm[b] === 0, unknown = Number.isNaN(vm[a] + vm[b]);
      const weight = sag && !dead && !unknown ? SAG_WIDTHS[levels[b]] : branches.is_whole[branch] ? 1 : 0.55, d = `M${at[a]}L${at[b]}`;
      const style = isOpen || dead ? `${DEAD},dead,${weight}` : unknown ? `${UNKNOWN},unknown,${weight}` : `${paint(b)},,${weight}`;
      paths.set(style, (paths.get(style) ?? "") + d);
      const [dx, dy] = [at[b][0] - at[a][0], at[b][1] - at[a][1]], length = Math.hypot(dx, dy);
      const loading = sag ? NaN : live.numbers.branch_loading?.[branch], kw = sag ? NaN : live.numbers.branch_kw?.[branch];
      if (loading > limit) overloads += d;
      if (visible.length <= MOST_ARROWS && length > 22 * size && Math.abs(kw) > 0.05 && !isOpen) {
        const [x, y] = [at[a][0] + 0.3 * dx, at[a][1] + 0.3 * dy], [ux, uy] = [dx, dy].map((own) => (Math.sign(kw) * 5.5 * size * own) / length);
        arrows += `M${x + ux} ${y + uy}L${x - ux - 0.85 * uy} ${y - uy + 0.85 * ux}L${x - ux + 0.85 * uy} ${y - uy - 0.85 * ux}z`;
      }
      if (overlay.marks.length > 2 * MOST_MARKS || !(isOpen || kind !== "line" || loading >= 0) || !inView(middle([a, b]))) continue;
      if (isOpen) overlay.mark("switch", middle([a, b]), `${name}: open`, "open");
      else if (kind === "switch" && switches <= MOST_SWITCHES) overlay.mark(kind, middle([a, b]), name);
      else if (kind === "transformer" && length > 24 * size && visible.length <= MOST_ARROWS) {
        overlay.mark(kind, middle([a, b]), name, "", (Math.atan2(dy, dx) * 180) / Math.PI);
      }
      if (loading > limit && overlay.labels.length < 25) overlay.label(`${name} ${percent(loading)}`, middle([a, b]), true);
      else if (isOpen && open.size <= 12) overlay.label(`${name} open`, middle([a, b]), true);
      else if (visible.length <= MOST_ARROWS && length > 40 * size && loading > (visible.length > 2 * MOST_NAMES ? NEAR_RATING : 0.3) * limit) {
        overlay.label(percent(loading), middle([a, b]), false);
      }
    }
    const lines = [...paths].map(([style, d]) => {
      const [stroke, kind, weight] = style.split(",");
      return svg("path", { d, stroke, class: `span ${kind}`, "stroke-width": Math.max(thick * weight, 1 / devicePixelRatio) });
    });
    return [svg("path", { d: overloads, class: "overload", "stroke-width": thick + 9 * size }), ...lines, svg("path", { d: arrows, class: "flow" })];
  }
}
