// What the daemon says of a site, and how its parts are found by name.

export function address(route, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  return `${route}?${new URLSearchParams(given)}`;
}

async function answer(route, query, timeoutMs) {
  const response = await fetch(address(`page/data/${route}`, query), { signal: AbortSignal.timeout(timeoutMs) });
  if (!response.ok) throw new Error(response.statusText);
  return response;
}

export const get = async (route, query, timeoutMs = 5000) => (await answer(route, query, timeoutMs)).json();

// The answer is a length, a JSON text of that length, and then columns of 32-bit floats.
export async function getLive(query, site) {
  const bytes = await (await answer("live", query, 5000)).arrayBuffer();
  let at = 4 + new DataView(bytes).getUint32(0, true);
  const live = { ...JSON.parse(new TextDecoder().decode(bytes.slice(4, at))), numbers: {} };
  for (const name of live.edition === site?.edition ? live.columns : []) {
    live.numbers[name] = new Float32Array(bytes, at, site.columns[name]);
    at += 4 * site.columns[name];
  }
  return live;
}

const places = (names) => new Map(names.map((name, k) => [name, k]));
export const range = (first, end) => Array.from({ length: end - first }, (_, k) => first + k);
export const where = (values, test) => range(0, values.length).filter((k) => test(values[k], k));

export class Site {
  constructor(layout) {
    Object.assign(this, layout);
    this.index = { bus: places(this.buses.name), branch: places(this.branches.name), point: places(this.points.id) };
    this.injectionBus = new Map(this.injections.name.map((name, k) => [name, this.injections.bus[k]]));
  }

  // A thing is a kind and a key: a place in the layout's lists, or for other kinds a name.
  nameOf({ kind, key }) {
    return { bus: this.buses.name, branch: this.branches.name, point: this.points.id }[kind]?.[key] ?? key;
  }

  thing(kind, name) {
    return this.index[kind].has(name) ? { kind, key: this.index[kind].get(name) } : undefined;
  }

  // From a name as the model has it, with or without its terminal or phase. A load leads to its bus.
  element(text) {
    for (const name of [text, text.replace(/:\d+$/, ""), text.replace(/\.\d+$/, "")]) {
      const found = this.thing("branch", name) ?? (name.startsWith("bus.") ? this.thing("bus", name.slice(4)) : undefined);
      if (found || this.injectionBus.has(name)) return found ?? { kind: "bus", key: this.injectionBus.get(name) };
    }
  }

  subjectOf({ type, subject }) {
    const kind = this.alarm_subjects[type];
    if (kind === "device") return subject.includes("/") ? { kind, key: subject } : undefined;
    return kind === "element" ? this.element(subject) : kind === "site" ? undefined : this.thing(kind, subject);
  }

  endsOf(branch) {
    return range(this.branches.start[branch], this.branches.start[branch + 1]);
  }

  busesOf(thing) {
    if (thing?.kind === "branch") return [...new Set(this.endsOf(thing.key).map((end) => this.nodes.bus[this.ends.node[end]]))];
    if (thing?.kind === "error") return this.busesOf(this.element(thing.key.slice(thing.key.indexOf(" ") + 1)));
    return thing?.kind === "bus" ? [thing.key] : thing?.kind === "point" ? [this.points.bus[thing.key]] : [];
  }

  limitsOf(bus) {
    return [this.buses.low_pu[bus], this.buses.high_pu[bus]];
  }

  // For each bus: unknown if any phase is, and else the phase that is furthest from nominal.
  worstByBus(vm) {
    const worst = new Float32Array(this.buses.name.length).fill(1), seen = new Uint8Array(worst.length);
    this.voltages.bus.forEach((bus, k) => {
      const own = vm?.[k] ?? NaN;
      if (!seen[bus] || Number.isNaN(own) || Math.abs(own - 1) > Math.abs(worst[bus] - 1)) worst[bus] = own;
      seen[bus] = 1;
    });
    return worst.map((own, bus) => (seen[bus] ? own : NaN));
  }
}
