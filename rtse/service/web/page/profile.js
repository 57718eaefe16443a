import { extent, remPx, svg } from "./dom.js";

const PHASES = { 0: ["", "#8fd0ea"], 1: ["a", "#6cb6ff"], 2: ["b", "#ffa24a"], 3: ["c", "#58c48b"] };

function ticks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find((multiple) => (high - low) / (power * multiple) <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => +((first + k) * step).toPrecision(6));
}

export function drawProfile(root, layout, state) {
  const points = layout.voltages.bus
    .map((bus, k) => ({ bus, phase: layout.voltages.phase[k], x: state?.distance[bus], vm: state?.vm_pu[k], half: 1.96 * state?.sigma_pu[k] }))
    .filter(({ x, vm }) => vm && x !== null);
  if (!points.length) return root.replaceChildren(svg("text", { x: 0, y: "50%" }, "No voltage is known."));
  const { width, height } = root.getBoundingClientRect(), rem = remPx();
  const [left, right, top, bottom] = [2.8 * rem, width - rem, 0.4 * rem, height - 1.4 * rem];
  const far = extent(points.map(({ x }) => x))[1] * 1.02 || 1;
  const [least, most] = extent([...layout.limits_pu, ...points.flatMap(({ vm, half }) => [vm - half, vm + half])]);
  const [low, high] = [least - 0.005, most + 0.005];
  const X = (x) => (left + (x / far) * (right - left)).toFixed(1), Y = (vm) => (bottom - ((vm - low) / (high - low)) * (bottom - top)).toFixed(1);

  const parts = [];
  for (const vm of ticks(low, high, 6)) {
    parts.push(svg("path", { d: `M${left} ${Y(vm)}H${right}`, class: "grid" }));
    parts.push(svg("text", { x: left - 6, y: Y(vm), dy: "0.35em", "text-anchor": "end" }, vm.toFixed(2)));
  }
  for (const x of ticks(0, far * 0.85, 10)) parts.push(svg("text", { x: X(x), y: height - 3, "text-anchor": "middle" }, x));
  parts.push(svg("text", { x: right, y: height - 3, "text-anchor": "end" }, `${state.distance_unit} from source`));
  for (const limit of layout.limits_pu) parts.push(svg("path", { d: `M${left} ${Y(limit)}H${right}`, class: "limit" }));

  const open = new Set(state.open), dot = rem * (points.length > 1000 ? 0.12 : 0.33);
  [...new Set(points.map(({ phase }) => phase))].sort().forEach((phase, k) => {
    const [name, stroke] = PHASES[phase] ?? [phase, "#97a3b3"], own = points.filter((point) => point.phase === phase);
    const atBus = new Map(own.map((point) => [point.bus, `${X(point.x)} ${Y(point.vm)}`]));
    const joined = layout.spans.filter(([element, , a, b]) => atBus.has(a) && atBus.has(b) && !open.has(element));
    parts.push(
      svg("path", { d: joined.map(([, , a, b]) => `M${atBus.get(a)}L${atBus.get(b)}`).join(""), stroke, opacity: 0.6 }),
      svg("path", { d: own.map((p) => `M${X(p.x)} ${Y(p.vm - p.half)}V${Y(p.vm + p.half)}`).join(""), stroke, "stroke-width": 2 * dot, opacity: 0.35, class: "interval" }),
      svg("path", { d: [...atBus.values()].map((place) => `M${place}h0`).join(""), stroke, "stroke-width": dot, "stroke-linecap": "round" }),
    );
    if (name) {
      const x = left + rem * (1 + 5.5 * k), y = bottom - 1.2 * rem;
      parts.push(svg("circle", { cx: x, cy: y, r: rem / 4, fill: stroke }), svg("text", { x: x + rem / 2, y, dy: "0.35em" }, `phase ${name}`));
    }
  });
  root.replaceChildren(...parts);
}
