// A table to search and sort. Only the rows in view are built, so that thousands of meters open at once.
"use strict";

const FIRST_ROWS = 25;
const MORE_ROWS = 200;
const PRINTED_ROWS = 1000; // About 30 sheets.
const inReadingOrder = new Intl.Collator("en", { numeric: true }).compare;

const METER_COLUMN = { title: "Meter", value: (series) => series.meter_id, cell: meterLink, kind: "first" };
const STATUS_COLUMN = {
  title: "Status",
  value: (series) => series.status.rank,
  cell: (series) => badge(series.status),
};

function numberColumn(title, hint, value, format) {
  return { title, hint, value, cell: (row) => format(value(row)), kind: "number" };
}

function searchText(series) {
  return [series.meter_id, series.carrier, series.status.label, series.method, ...series.labels]
    .join("\n")
    .toLowerCase();
}

/** A column is {title, value, cell}, and may have a `hint` and a `kind`, which is its cells' class. */
function seriesTable(target, columns, rows) {
  const state = { words: [], column: null, direction: 1, limit: FIRST_ROWS };
  const texts = [];
  const body = element("tbody");
  const count = element("span", { class: "count", role: "status" });
  const more = element("button", {
    type: "button",
    class: "more",
    click: () => update({ limit: state.limit + MORE_ROWS }),
  });
  const search = element("input", {
    type: "search",
    placeholder: "Search by name, status or label",
    "aria-label": "Search the meters",
    input: () => update({ words: search.value.toLowerCase().split(/\s+/), limit: FIRST_ROWS }),
  });
  const headings = columns.map((column) => {
    const click = () => update({ column, direction: state.column === column ? -state.direction : 1 });
    const button = element("button", { type: "button", title: column.hint, click }, column.title);
    return element("th", { scope: "col", class: column.kind }, button);
  });

  function compare(row, other) {
    const [a, b] = [state.column.value(row), state.column.value(other)];
    if (a == null || b == null) return (a == null) - (b == null);
    return state.direction * (typeof a === "string" ? inReadingOrder(a, b) : a - b);
  }

  function update(change) {
    Object.assign(state, change);
    const matches = rows.filter((row, at) => state.words.every((word) => (texts[at] ??= searchText(row)).includes(word)));
    if (state.column) matches.sort(compare);
    const cells = (row) => columns.map((column) => element("td", { class: column.kind }, column.cell(row)));
    fill(
      body,
      matches.slice(0, state.limit).map((row) => element("tr", {}, cells(row))),
    );
    const all = counted(rows.length, severalCarriers ? "series" : "meter");
    const matched = matches.length === rows.length ? all : `${matches.length ? whole.format(matches.length) : "None"} of ${all}`;
    fill(count, matched, matches.length > state.limit && `; the first ${whole.format(state.limit)} are shown`);
    more.hidden = matches.length <= state.limit;
    fill(more, `Show ${Math.min(MORE_ROWS, matches.length - state.limit)} more`);
    headings.forEach((heading, index) => {
      const order = state.direction > 0 ? "ascending" : "descending";
      heading.setAttribute("aria-sort", columns[index] === state.column ? order : "none");
    });
  }

  const table = element("table", {}, element("thead", {}, element("tr", {}, headings)), body);
  fill(target, element("div", { class: "tools" }, search, count), element("div", { class: "scroll" }, table), more);
  update({});
  whilePrinting(() => {
    const { limit } = state;
    update({ limit: Math.max(limit, PRINTED_ROWS) });
    return () => update({ limit });
  });
}
