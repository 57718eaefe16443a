import { extent, html, remPx, svg } from "./dom.js";

const DEAD = "#667080", UNKNOWN = "#b08cff";
// Normal is calm, and colour is kept for what needs a look. Orange and blue stay apart for colour-blind eyes.
const SCALE = ["#ff4d55", "#ffa24a", "#e3d9a6", "#9fd8c0", "#8fd0ea", "#4f9dff", "#ff4d55"];
const SYMBOLS = {
  switch: "M-6-6h12v12h-12z",
  transformer: "M-9 0a5.5 5.5 0 1 0 11 0a5.5 5.5 0 1 0-11 0M-2 0a5.5 5.5 0 1 0 11 0a5.5 5.5 0 1 0-11 0",
  source: "M-11 0a11 11 0 1 0 22 0a11 11 0 1 0-22 0M-6 0q3-8 6 0t6 0",
  suspect: "M0-14L13 9H-13z",
  fault: "M4-15L-8 3H-1L-4 15L8-3H1z",
};
const MOST_SWITCHES = 60, MOST_NAMES = 90;

function edges([low, high]) {
  const below = 1 - low, above = high - 1;
  return [low, 1 - 0.6 * below, 1 - 0.2 * below, 1 + 0.2 * above, 1 + 0.6 * above, high];
}

function colour(vm, steps) {
  return vm === 0 ? DEAD : vm === null ? UNKNOWN : SCALE[steps.filter((step) => vm >= step).length];
}

export function drawLegend(list, layout) {
  const steps = edges(layout.limits_pu).map((step) => step.toFixed(2));
  const item = (shape, text) => html("li", {}, svg("svg", { viewBox: "-15 -15 30 30" }, shape), text);
  const stroke = (paint, kind = "") => svg("path", { d: "M-13 0h26", stroke: paint, "stroke-width": 5, class: `span ${kind}` });
  const symbol = (name, kind = "") => svg("path", { d: SYMBOLS[name], class: `${name} ${kind}` });
  list.replaceChildren(
    ...SCALE.map((paint, k) => item(stroke(paint), k ? `${steps[k - 1]}+` : `<${steps[0]}`)),
    item(stroke(DEAD, "dead"), "dead"),
    item(stroke(UNKNOWN, "unknown"), "unobservable"),
    item(symbol("switch"), "closed"),
    item(symbol("switch", "open"), "open"),
    item(symbol("suspect"), "suspect meter"),
    item(symbol("fault"), "last fault"),
  );
}

// For each bus: unknown if any phase is, and else the phase that is furthest from nominal.
function worstByBus(layout, state) {
  const worst = layout.buses.name.map(() => undefined);
  layout.voltages.bus.forEach((bus, k) => {
    const vm = state ? state.vm_pu[k] : null, old = worst[bus];
    if (old === undefined || (old !== null && (vm === null || Math.abs(vm - 1) > Math.abs(old - 1)))) worst[bus] = vm;
  });
  return worst.map((vm) => vm ?? null);
}

export class Diagram {
  view = { zoom: 1, x: 0, y: 0 };

  constructor(root) {
    this.root = root;
    const move = (change) => {
      this.view = { ...this.view, ...change };
      this.frame ??= requestAnimationFrame(() => this.draw());
    };
    root.addEventListener("wheel", (event) => {
      event.preventDefault();
      const { zoom, x, y } = this.view, box = root.getBoundingClientRect();
      const factor = Math.min(Math.max(zoom * Math.exp(-event.deltaY / 400), 1), 200) / zoom;
      const [px, py] = [event.clientX - box.left, event.clientY - box.top];
      move({ zoom: zoom * factor, x: px - (px - x) * factor, y: py - (py - y) * factor });
    });
    root.addEventListener("pointermove", (event) => {
      if (event.buttons) move({ x: this.view.x + event.movementX, y: this.view.y + event.movementY });
    });
    root.addEventListener("dblclick", () => move({ zoom: 1, x: 0, y: 0 }));
  }

  placed(xy, width, height) {
    const [[left, right], [bottom, top]] = [0, 1].map((axis) => extent(xy.map((point) => point[axis])));
    const margin = 2.4 * remPx(), { zoom, x, y } = this.view;
    const fits = [(width - 2 * margin) / (right - left || 1), (height - margin) / (top - bottom || 1)];
    // A diagram is no map, and may be stretched a little to use the screen.
    const [across, up] = fits.map((fit) => Math.min(fit, 1.8 * Math.min(...fits)));
    return xy.map(([px, py]) => [
      x + zoom * (width / 2 + across * (px - (left + right) / 2)),
      y + zoom * (height / 2 - up * (py - (bottom + top) / 2)),
    ]);
  }

  draw(layout = this.layout, live = this.live) {
    Object.assign(this, { layout, live, frame: undefined });
    if (!layout) return;
    const { width, height } = this.root.getBoundingClientRect(), state = live.state, names = layout.buses.name;
    const at = this.placed(layout.buses.xy, width, height), vm = worstByBus(layout, state), steps = edges(layout.limits_pu);
    const inView = ([x, y]) => x > 0 && x < width && y > 0 && y < height;
    const crowd = at.filter(inView).length, size = remPx() / 15, thick = size * (crowd > 1000 ? 1.3 : crowd > 250 ? 2.4 : 4);
    const open = new Set(state?.open), spans = new Map(), under = [], marks = [], labels = [], taken = [];

    const mark = (name, [x, y], title, kind = "", turn = 0) => {
      const attributes = { d: SYMBOLS[name], class: `${name} ${kind}`, transform: `translate(${x} ${y}) scale(${size}) rotate(${turn})` };
      taken.push([x - 10 * size, y + 5 * size, 20 * size]);
      marks.push(svg("path", attributes, svg("title", {}, title)));
    };
    const label = (text, [x, y], loud) => {
      const length = 8 * size * text.length * (loud ? 1.15 : 0.9), shift = size * (loud ? 10 : 7);
      const free = ([left, top]) =>
        left > 0 && left + length < width && !taken.some(([l, t, w]) => left < l + w && l < left + length && Math.abs(t - top) < 14 * size);
      const tops = (loud ? [-20, 30, -36] : [-7, 17]).map((up) => y + up * size);
      const lefts = [x + shift, x - shift - length, width - length - 1].slice(0, loud ? 3 : 2);
      const [left, top] = lefts.flatMap((l) => tops.map((t) => [l, t])).find(free) ?? [];
      if (top === undefined) return;
      taken.push([left, top, length]);
      labels.push(svg("text", { x: left, y: top, class: loud ? "loud" : "" }, text));
    };
    const between = (a, b, share = 0.5) => [0, 1].map((axis) => at[a][axis] + share * (at[b][axis] - at[a][axis]));

    const switches = layout.spans.filter(([, kind, a]) => kind === "switch" && inView(at[a])).length;
    for (const [name, kind, a, b, threePhase] of layout.spans) {
      const isOpen = open.has(name), dead = vm[a] === 0 || vm[b] === 0, unknown = vm[a] === null || vm[b] === null;
      const worse = dead || isOpen ? 0 : unknown ? null : vm[b];
      const style = [colour(worse, steps), isOpen ? "open" : dead ? "dead" : unknown ? "unknown" : "", threePhase ? 1 : 0.55].join();
      spans.set(style, `${spans.get(style) ?? ""}M${at[a]}L${at[b]}`);
      const [dx, dy] = [at[b][0] - at[a][0], at[b][1] - at[a][1]];
      if (isOpen) mark("switch", between(a, b), `${name}: open`, "open");
      else if (kind === "switch" && switches <= MOST_SWITCHES) mark(kind, between(a, b), name);
      else if (kind === "transformer" && Math.hypot(dx, dy) > 24 * size) {
        mark(kind, between(a, b), name, "", (Math.atan2(dy, dx) * 180) / Math.PI);
      }
      if (isOpen && open.size <= 12) label(`${name} open`, between(a, b), true);
    }
    for (const bus of layout.sources.length <= 12 ? layout.sources : []) mark("source", at[bus], names[bus]);
    for (const { id, bus } of state?.suspects ?? []) {
      mark("suspect", at[bus], id);
      label(id, at[bus], true);
    }
    (live.fault?.fault.candidates ?? []).forEach(({ element, probability, position }, rank) => {
      const span = layout.spans.find(([name]) => name === element), bus = names.indexOf(element.replace(/^bus\./, ""));
      if (span && probability > 0.05) {
        under.push(svg("path", { d: `M${at[span[2]]}L${at[span[3]]}`, class: "candidate", "stroke-width": 14 * size, opacity: 0.2 + 0.4 * probability }));
      }
      const place = span ? between(span[2], span[3], position ?? 0.5) : at[bus >= 0 ? bus : layout.sources[0]];
      if (rank === 0 && place) mark("fault", place, element);
    });

    const lines = [...spans].map(([style, d]) => {
      const [stroke, kind, weight] = style.split(",");
      return svg("path", { d, stroke, class: `span ${kind}`, "stroke-width": thick * weight });
    });
    const buses = crowd > 1000 ? [] : at.flatMap((point, bus) => {
      if (!inView(point)) return [];
      if (crowd <= MOST_NAMES) label(names[bus], point, false);
      const reading = vm[bus] === 0 ? "dead" : vm[bus] === null ? "unobservable" : `${vm[bus].toFixed(3)} pu`;
      const attributes = { cx: point[0], cy: point[1], r: 1.05 * thick, fill: colour(vm[bus], steps), class: "bus" };
      return svg("circle", attributes, svg("title", {}, `${names[bus]}: ${reading}`));
    });
    this.root.replaceChildren(...under, ...lines, ...buses, ...marks, ...labels);
  }
}
