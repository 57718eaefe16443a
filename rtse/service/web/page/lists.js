// The lists below the diagram. Each names the columns of numbers that it needs from the daemon.

import { range } from "./site.js";
import { cause, clock, figures, fixed, percent, power, spaced, span, target, voltage } from "./words.js";

const column = (title, value, text, more = {}) => ({ title, value, text, ...more });
const BAD_QUALITIES = ["suspect", "rejected"];

export function voltageColumns({ site, number }) {
  const vm = (k) => number("vm_pu", k), limits = (k) => site.limitsOf(site.voltages.bus[k]);
  const margin = (k) => (vm(k) ? Math.min(vm(k) - limits(k)[0], limits(k)[1] - vm(k)) : NaN);
  return [
    column("Node", (k) => site.voltages.name[k]),
    column("Voltage", vm, voltage, { isBad: (k) => margin(k) < 0 }),
    column("kV", (k) => vm(k) * site.voltages.base_kv[k] || NaN, figures),
    column("Angle", (k) => (vm(k) ? number("va_deg", k) : NaN), (deg) => fixed(deg, 2)),
    column("95%, ±", (k) => 1.96 * number("vm_sigma_pu", k), (pu, k) => fixed(pu, 4) + (number("pseudo", k) ? " guessed" : "")),
    column("To limit", margin, (pu) => fixed(pu, 3)),
  ];
}

export function readingColumns({ site, number }) {
  const quality = (k) => site.qualities[number("quality", k)] ?? "", withUnit = (value, k) => `${figures(value)} ${Number.isFinite(value) ? site.points.unit[k] : ""}`;
  return [
    column("Point", (k) => site.points.id[k]),
    column("Measured", (k) => number("measured", k), withUnit),
    column("Estimated", (k) => number("estimated", k), withUnit),
    column("Residual", (k) => Math.abs(number("residual", k)), (sigmas) => fixed(sigmas, 1)),
    column("Age", (k) => number("age_s", k), span),
    column("Quality", quality, undefined, { isBad: (k) => BAD_QUALITIES.includes(quality(k)) }),
  ];
}

export const OF_VOLTAGES = ["vm_sigma_pu", "va_deg", "pseudo"], OF_READINGS = ["measured", "estimated", "residual", "age_s", "quality"];

export function lists(desk) {
  const { site, number } = desk, every = (names) => { const rows = range(0, names.length); return () => rows; };
  const fundamental = range(0, site.points.id.length).filter((k) => site.points.order[k] === 1);
  const loading = (k) => number("branch_loading", k), device = (k) => desk.live.devices?.[k] ?? [];
  const condition = (k) => desk.live.state?.ailing_devices[device(k)[0]] ?? "reporting";
  const commanded = (command) => (command.point ? site.thing("point", command.point) : site.subjectOf({ ...command, type: command.alarm }));
  const ofCommands = [
    column("Target", target), column("Action", (c) => `${c.action} ${c.value ?? ""}`), column("By", (c) => c.by), column("Reason", (c) => c.reason),
    column("Until", (c) => c.until, (t) => (t ? clock(t) : "")),
  ];
  return {
    Voltages: {
      needs: OF_VOLTAGES, columns: voltageColumns(desk), sortBy: 5, rows: every(site.voltages.name), thing: (k) => ({ kind: "bus", key: site.voltages.bus[k] }),
    },
    Branches: {
      needs: ["branch_kvar"], sortBy: 3, descending: true, rows: every(site.branches.name), thing: (key) => ({ kind: "branch", key }),
      columns: [
        column("Branch", (k) => site.branches.name[k]),
        column("Active power", (k) => number("branch_kw", k), (kw) => power(kw), { order: (k) => Math.abs(number("branch_kw", k)) }),
        column("Reactive", (k) => number("branch_kvar", k), (kvar) => power(kvar, "var"), { order: (k) => Math.abs(number("branch_kvar", k)) }),
        column("Loading", loading, percent, { isBad: (k) => loading(k) > site.max_loading }),
        column("Rating", (k) => site.branches.rating[k] ?? "none"),
      ],
    },
    Readings: {
      needs: OF_READINGS, columns: readingColumns(desk), sortBy: 0, rows: () => fundamental, thing: (key) => ({ kind: "point", key }),
    },
    Devices: {
      needs: ["sender"], sortBy: 1, descending: true, rows: () => range(0, desk.live.devices?.length ?? 0), thing: (k) => ({ kind: "device", key: device(k)[0] }),
      columns: [
        column("Device", (k) => device(k)[0]), column("Newest reading", (k) => device(k)[2], span), column("Reports by", (k) => device(k)[1]),
        column("Condition", condition, undefined, { isBad: (k) => condition(k) !== "reporting" }),
      ],
    },
    Model: {
      sortBy: 4, descending: true, rows: () => desk.live.state?.model_errors ?? [], thing: (error) => ({ kind: "error", key: `${error.kind} ${error.subject}` }),
      empty: "The readings show no error in the model.",
      columns: [
        column("Subject", (e) => e.subject), column("Kind", (e) => spaced(e.kind)), column("Value", (e) => e.value, figures), column("Sigma", (e) => e.sigma, figures),
        column("Sigmas", (e) => Math.abs(e.value / e.sigma), (sigmas) => fixed(sigmas, 1)), column("Or else", (e) => e.alternatives.join(", ")),
      ],
    },
    Events: {
      sortBy: 1, descending: true, rows: () => desk.journal.events, thing: (event) => ({ kind: "event", key: event.id, event }),
      columns: [
        column("Event", (e) => e.category), column("Time", (e) => e.t, clock), column("Residual, pu", (e) => e.residual_pu, (pu) => fixed(pu, 2)),
        column("Seconds", (e) => (e.ongoing ? null : e.duration_s), (s) => fixed(s, 2)), column("Cause", cause), column("Likeliest", (e) => e.fault.candidates[0]?.element),
      ],
    },
    "Alarm log": {
      sortBy: 1, descending: true, rows: () => desk.journal.alarms, thing: (alarm) => site.subjectOf(alarm),
      columns: [
        column("Alarm", (a) => spaced(a.type)), column("Time", (a) => a.t, clock), column("Change", (a) => a.state), column("Priority", (a) => a.priority),
        column("Message", (a) => a.message),
      ],
    },
    "In force": { sortBy: 4, rows: () => desk.live.commands, thing: commanded, columns: ofCommands, empty: "No command is in force." },
    "Command log": {
      sortBy: 5, descending: true, rows: () => desk.journal.answers.filter((answer) => answer.outcome !== "refused"), thing: commanded,
      columns: [...ofCommands, column("Time", (c) => c.t, clock), column("Outcome", (c) => c.outcome)],
    },
  };
}
