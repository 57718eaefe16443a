// The ranking of all voltages, and the trend of whatever is picked. Lines differ in pattern as well as in colour.

import { remPx } from "./dom.js";
import { range } from "./site.js";
import { clock, figures } from "./words.js";

const STYLES = [["#8fd0ea", []], ["#ffa24a", [7, 4]], ["#e6ebf1", [2, 3]]], LIMIT = "#ff6166", MOST_RANKED = 1000;
const axis = (more = {}) => ({ stroke: "#97a3b3", font: `${0.75 * remPx()}px system-ui`, grid: { stroke: "#2a3441", width: 1 }, ticks: { show: false }, ...more });
const valueAxis = () => axis({ size: 3.8 * remPx(), space: 1.6 * remPx(), values: (_, ticks) => ticks.map((tick) => figures(tick)) });

// Makes the chart anew only when `key` changes.
function plot(root, key, options, data) {
  const size = { width: root.clientWidth, height: root.clientHeight - 1.9 * remPx() };
  if (size.width < 50 || size.height < 20) return;
  if (root.key !== key) {
    root.chart?.destroy();
    Object.assign(root, { key, chart: new uPlot({ ...size, cursor: { y: false, drag: { x: false } }, ...options() }, data, root) });
  }
  if (root.chart.width !== size.width || root.chart.height !== size.height) root.chart.setSize(size);
  root.chart.setData(data);
}

// From the lowest to the highest, which reads the same on a feeder and on a meshed grid.
export function drawRanking(root, { site, number, pick }) {
  const vm = (k) => number("vm_pu", k), live = range(0, site.voltages.bus.length).filter((k) => vm(k) > 0).sort((a, b) => vm(a) - vm(b));
  const count = Math.min(live.length, MOST_RANKED), ranks = range(0, count).map((k) => Math.round((k * (live.length - 1)) / (count - 1 || 1)));
  const nodes = (root.nodes = ranks.map((rank) => live[rank])), side = (sign) => nodes.map((k) => vm(k) + (sign * 1.96 * number("vm_sigma_pu", k) || 0));
  const limit = (which) => nodes.map(() => site.usual_limits_pu[which]), hidden = { class: "unlisted", points: { show: false } };
  const options = () => ({
    scales: { x: { time: false } },
    axes: [axis({ size: 1.7 * remPx(), values: (_, ticks) => ticks.map((tick) => `${tick}%`) }), valueAxis()],
    series: [
      { label: "Voltages, lowest first", value: (_, __, ___, k) => site.voltages.name[root.nodes[k]] ?? "" },
      { label: "pu, with 95% band", stroke: STYLES[0][0], width: 2, points: { show: false }, value: (_, pu) => pu?.toFixed(4) ?? "" },
      ...[0, 1].map(() => ({ ...hidden, width: 0, stroke: "transparent" })),
      ...[0, 1].map(() => ({ ...hidden, stroke: LIMIT, dash: [6, 5] })),
    ],
    bands: [{ series: [2, 3], fill: "#8fd0ea40" }],
    hooks: { ready: [(chart) => chart.over.addEventListener("click", () => pick({ kind: "bus", key: site.voltages.bus[root.nodes[chart.cursor.idx ?? 0]] }))] },
  });
  plot(root, site.edition, options, [ranks.map((rank) => (100 * rank) / (live.length - 1 || 1)), nodes.map(vm), side(1), side(-1), limit(0), limit(1)]);
}

// `answers` has the times and the values of each of the `trends`.
export function drawTrend(root, trends, answers) {
  const times = (_, ticks, __, ___, step) => ticks.map((t) => clock(t).slice(-8, step < 60 ? undefined : -3));
  const options = () => ({
    axes: [axis({ size: 1.7 * remPx(), space: 5.5 * remPx(), values: times, incrs: [1, 5, 10, 30, 60, 300, 600, 1800, 3600, 7200] }), valueAxis()],
    series: [
      { label: "Trend", value: (_, t) => (t === null ? "" : clock(t)) },
      ...trends.map(({ label }, k) => ({ label, stroke: STYLES[k][0], dash: STYLES[k][1], width: 1.6, value: (_, own) => (own === null ? "" : figures(own)) })),
    ],
    legend: { markers: { dash: (_, k) => ["solid", "solid", "dashed", "dotted"][k] } },
  });
  const scaled = answers.map(([t, values], k) => [t, values.map((own) => (own === null ? null : own * (trends[k].scale ?? 1)))]);
  plot(root, JSON.stringify(trends), options, uPlot.join(scaled));
}
