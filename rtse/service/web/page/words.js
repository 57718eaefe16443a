// Numbers and times as the page writes them. What is not known is a dash, never a zero.

const known = (write) => (value, ...more) => (Number.isFinite(value) ? write(value, ...more) : "–");

export const fixed = known((value, digits) => value.toFixed(digits).replace(/^-(?=[0.]*$)/, ""));
export const figures = known((value) => (Math.abs(value) >= 1e4 && Math.abs(value) < 1e9 ? value.toFixed(0) : `${+value.toPrecision(5)}`));
export const percent = known((share) => `${(100 * share).toFixed(0)}%`);
export const span = known((s) => (s < 120 ? `${Math.round(s)} s` : s < 7200 ? `${Math.round(s / 60)} min` : `${Math.round(s / 3600)} h`));

export const power = known((kilo, unit = "W") => {
  const size = Math.abs(kilo);
  return size < 1000 ? `${fixed(kilo, size < 10 ? 2 : 1)} k${unit}` : `${(kilo / 1000).toFixed(size < 1e4 ? 2 : 1)} M${unit}`;
});

export const clock = known((t) => {
  const moment = new Date(1000 * t), today = moment.toDateString() === new Date().toDateString();
  return (today ? "" : `${moment.toLocaleDateString("sv")} `) + moment.toLocaleTimeString("en-GB");
});

export const voltage = (vm) => (vm === 0 ? "dead" : Number.isFinite(vm) ? `${vm.toFixed(3)} pu` : "unobservable");
export const spaced = (word) => word.replaceAll("_", " ");
export const target = (command) => command.point ?? `${spaced(command.alarm)} of ${command.subject}`;

export function cause({ fault, status }) {
  const plain = { upstream: "from upstream", none: "no fault" };
  return fault.type ? plain[fault.type] ?? `${fault.type} fault on ${fault.phases}` : `no profile: ${spaced(status)}`;
}
