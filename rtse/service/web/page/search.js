// Finding a bus, branch, load or meter by any part of its name.

import { byId, html } from "./dom.js";

const MOST_FOUND = 12;

export function offerSearch(desk) {
  const input = byId("search"), list = byId("found");
  let found = [], current = 0;

  function matches(text) {
    const { site } = desk, ranked = [[], [], []];
    const kinds = [["bus", site.buses.name], ["branch", site.branches.name], ["injection", site.injections.name], ["point", site.points.id]];
    for (const [kind, names] of kinds) {
      names.forEach((name, key) => {
        const lower = (kind === "bus" && text.startsWith("bus.") ? "bus." : "") + name.toLowerCase(), at = lower.indexOf(text);
        const thing = kind === "injection" ? { kind: "bus", key: site.injections.bus[key] } : { kind, key };
        if (at >= 0) ranked[lower === text ? 0 : at === 0 ? 1 : 2].push({ name, kind, thing });
      });
    }
    return ranked.flatMap((own) => own.slice(0, MOST_FOUND)).slice(0, MOST_FOUND);
  }

  function draw() {
    const options = found.map(({ name, kind }, k) => html("li", { id: `found${k}`, role: "option", "aria-selected": k === current }, name, html("small", {}, kind)));
    list.replaceChildren(...(options.length ? options : [html("li", { class: "quiet" }, "Nothing has that name.")]));
    list.hidden = !input.value.trim();
    input.setAttribute("aria-expanded", !list.hidden);
    input.setAttribute("aria-activedescendant", `found${current}`);
  }

  function choose(k) {
    if (!found[k]) return;
    desk.pick(found[k].thing);
    [input.value, found] = ["", []];
    draw();
  }

  input.addEventListener("input", () => {
    const text = input.value.trim().toLowerCase();
    [found, current] = [text && desk.site ? matches(text) : [], 0];
    draw();
  });
  input.addEventListener("keydown", (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Enter") choose(current);
    if (!step || !found.length) return;
    event.preventDefault();
    current = (current + step + found.length) % found.length;
    draw();
  });
  input.addEventListener("blur", () => (list.hidden = true));
  list.addEventListener("mousedown", (event) => choose([...list.children].indexOf(event.target.closest("li"))));
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.matches("input") || byId("dialog").open) return;
    event.preventDefault();
    input.focus();
  });
}
