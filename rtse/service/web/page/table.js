// A sortable table that changes in place. It holds only the first rows, so it costs the same on any network.

import { button, html, setText } from "./dom.js";

const MOST_ROWS = 100;
const collator = new Intl.Collator("en", { numeric: true });
const isMissing = (value) => value === null || value === undefined || Number.isNaN(value);

// A column has a `title`, a `value` of a row to sort by, and perhaps a `text` of that value. The first leads to the row.
export class Table {
  rows = [];

  constructor(columns, { sortBy, descending = false, onPick, empty = "None." } = {}) {
    Object.assign(this, { columns, sortBy, descending, onPick, empty, body: html("tbody"), foot: html("p", { class: "quiet" }) });
    this.headers = columns.map(({ title, text }, k) =>
      html("th", { scope: "col", class: text ? "number" : "" }, sortBy === undefined ? title : button(title, () => this.sort(k))));
    this.root = html("div", { class: "table" }, html("table", {}, html("thead", {}, html("tr", {}, ...this.headers)), this.body), this.foot);
    this.body.addEventListener("click", ({ target }) => onPick?.(this.rows[target.closest("tr").sectionRowIndex]));
  }

  sort(column) {
    this.descending = column === this.sortBy ? !this.descending : Boolean(this.columns[column].text);
    this.sortBy = column;
    this.show(this.every, this.filter, true);
  }

  ordered(every, filter) {
    const words = this.columns.filter(({ text }) => !text);
    const rows = filter ? every.filter((row) => words.some(({ value }) => `${value(row)}`.toLowerCase().includes(filter))) : every;
    if (this.sortBy === undefined) return rows;
    const { value, text, order = value } = this.columns[this.sortBy], sign = this.descending ? -1 : 1;
    const keyed = rows.map((row) => [order(row), row]), compare = text ? (a, b) => a - b : collator.compare;
    const known = keyed.filter(([key]) => !isMissing(key)).sort(([a], [b]) => sign * compare(a, b));
    return [...known, ...keyed.filter(([key]) => isMissing(key))].map(([, row]) => row);
  }

  // Rows keep their places under the pointer or the focus, lest a click meant for one meter land on another.
  show(every, filter = "", anew = false) {
    const isHeld = this.body.matches(":hover") || this.body.querySelector(":focus-visible");
    if (anew || !isHeld || filter !== this.filter || every.length !== this.every?.length || typeof every[0] === "object") {
      const rows = this.ordered(every, filter), more = rows.length - MOST_ROWS;
      this.rows = rows.slice(0, MOST_ROWS);
      setText(this.foot, more > 0 ? `And ${more} more. Sort or filter to reach them.` : rows.length ? "" : this.empty);
    }
    Object.assign(this, { every, filter });
    this.headers.forEach((header, k) => header.setAttribute("aria-sort", k !== this.sortBy ? "none" : this.descending ? "descending" : "ascending"));
    while (this.body.rows.length > this.rows.length) this.body.deleteRow(-1);
    while (this.body.rows.length < this.rows.length) {
      const cells = this.columns.map(({ text }, k) => html("td", { class: text ? "number" : "" }, ...(this.onPick && !k ? [html("button", { class: "link" })] : [])));
      this.body.append(html("tr", {}, ...cells));
    }
    this.rows.forEach((row, r) => this.columns.forEach(({ value, text, isBad }, k) => {
      const cell = this.body.rows[r].cells[k], bad = Boolean(isBad?.(row));
      setText(cell.querySelector("button") ?? cell, text ? text(value(row), row) : `${value(row) ?? ""}`);
      cell.classList.toggle("bad", bad);
    }));
  }
}
