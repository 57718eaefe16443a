// Logging in, and the dialogue in which a command is given. The daemon checks everything again.

import { button, byId, html, setText } from "./dom.js";
import { address } from "./site.js";
import { target } from "./words.js";

const HOURS = [["15 minutes", 0.25], ["1 hour", 1], ["8 hours", 8], ["24 hours", 24]];
const TITLES = { exclude: "Exclude", enter: "Enter a value", override: "Override", release: "Release", acknowledge: "Acknowledge", shelve: "Shelve" };

const field = (label, control) => html("label", {}, label, control);
const choice = (name, options) => html("select", { name }, ...options.map(([text, value]) => html("option", { value }, text)));
const newId = () => [...crypto.getRandomValues(new Uint32Array(4))].map((own) => own.toString(36)).join("");

export class Operator {
  constructor(desk) {
    this.desk = desk;
    byId("cancel").addEventListener("click", () => byId("dialog").close());
    byId("form").addEventListener("submit", (event) => {
      event.preventDefault();
      this.submit(Object.fromEntries(new FormData(event.target)));
    });
    byId("login").addEventListener("click", async () => {
      if (!this.session) return this.logIn();
      await this.post("logout", {});
      this.session = null;
    });
  }

  get mayAct() {
    return Boolean(this.desk.live?.takes_commands);
  }

  // It lasts as long as the tab, and no other site can read it.
  get session() {
    return JSON.parse(sessionStorage.getItem(`rtse ${this.desk.name}`));
  }

  set session(session) {
    sessionStorage.setItem(`rtse ${this.desk.name}`, JSON.stringify(session));
    this.draw();
  }

  draw() {
    byId("login").hidden = !this.mayAct;
    if (this.mayAct) setText(byId("login"), this.session ? `Log out ${this.session.name}` : "Log in");
  }

  async post(route, body) {
    const headers = { "Content-Type": "application/json", Authorization: `Bearer ${this.session?.token}` };
    try {
      const response = await fetch(address(`page/${route}`, { site: this.desk.name }), { method: "POST", headers, body: JSON.stringify(body) });
      if (response.status === 401) this.session = null;
      return { ok: response.ok, ...(await response.json()) };
    } catch {
      return { ok: false, message: "the daemon did not answer; see the command log for whether it was carried out" };
    }
  }

  // `send` is given the fields' values, and returns the daemon's answer.
  ask(title, verb, fields, send, then) {
    setText(byId("dialog-title"), title);
    setText(byId("send"), verb);
    setText(byId("refusal"), "");
    byId("fields").replaceChildren(...fields);
    this.submit = async (values) => {
      const answer = await send(values);
      setText(byId("refusal"), answer.ok ? "" : `Refused: ${answer.message}.`);
      if (!answer.ok) return;
      byId("dialog").close();
      then?.(answer);
    };
    byId("dialog").showModal();
  }

  logIn(then) {
    const fields = [
      field("Name", html("input", { name: "name", required: "", autocomplete: "username" })),
      field("Password", html("input", { name: "password", type: "password", required: "", autocomplete: "current-password" })),
    ];
    this.ask("Log in", "Log in", fields, (values) => this.post("login", values), ({ token, name }) => {
      this.session = { token, name };
      then?.();
    });
  }

  tell(answer) {
    const words = answer.ok ? `Done: ${answer.action} ${target(answer)}. ${answer.message}` : `Refused: ${answer.message}.`;
    setText(byId("answer"), words);
    clearTimeout(this.fading);
    this.fading = setTimeout(() => setText(byId("answer"), ""), 8000);
    this.desk.refresh();
  }

  // The id is drawn once, so that a second press of the button is not a second command.
  async give({ kind, unit, ...command }) {
    if (!this.session) return this.logIn(() => this.give({ kind, unit, ...command }));
    const { action } = command, id = newId(), fields = [];
    if (action === "acknowledge") return this.tell(await this.post("command", { id, ...command }));
    if (kind === "status") fields.push(field("It is", choice("value", [["open", 0], ["closed", 1]])));
    else if (kind) fields.push(field(`Value, in ${unit || "steps"}`, html("input", { name: "value", type: "number", step: "any", required: "" })));
    fields.push(field("Reason", html("input", { name: "reason", required: "", maxlength: 500, autocomplete: "off" })));
    if (action !== "release") fields.push(field("For", choice("hours", [...HOURS, ...(action === "shelve" ? [] : [["until released", ""]])])));
    const send = ({ value, reason, hours }) =>
      this.post("command", { id, ...command, reason, value: value === undefined ? null : +value, for_s: hours ? 3600 * hours : null });
    this.ask(`${TITLES[action]}: ${target(command)}`, "Send", fields, send, (answer) => this.tell(answer));
  }

  button(command, text = TITLES[command.action]) {
    return button(text, () => this.give(command), { "data-key": `${command.action} ${target(command)}` });
  }
}
