// The quality page: the map of completeness, and one meter's faults drawn on its series.
"use strict";

const FAULT_COLOURS = {
  ...Object.fromEntries(["ended", "gap", "filled", "stuck", "spike"].map((kind) => [kind, themed(kind)])),
  unit: themed("spike"),
  zero: themed("ended"),
};
const NOTHING_TO_DRAW = "It has no recent readings to draw.";
const FIRST_FAULTS = 10;
const HOURS_AROUND_A_FAULT = 48;

/** `days` has a letter a day: "a" for no hour missing, "b" for one and so on, "!" for all, "." where none was due. */
function completenessStrip(days) {
  const hoursMissing = (letter) => letter.charCodeAt(0) - 97;
  const shade = (letter) =>
    ({ ".": "unborn", "!": "absent", a: "complete" })[letter] ?? (hoursMissing(letter) > 3 ? "patchy" : "nearly");
  const told = (letter) =>
    ({ ".": "none due", "!": "no readings", a: "complete" })[letter] ??
    `${counted(hoursMissing(letter), "hour")} missing`;
  const cell = (letter, day) =>
    element("i", { class: shade(letter), title: `${dayText((report.first_day + day) * 24)}: ${told(letter)}` });
  return element("span", { class: "strip" }, [...days].map(cell));
}

function stripDates() {
  const last = report.series[0].days.length - 1;
  const dates = [0, Math.round(last / 2), last].map((day) =>
    element("span", {}, dateText((report.first_day + day) * 24)),
  );
  return element("span", { class: "strip-dates" }, dates);
}

function faultColumns() {
  return [
    METER_COLUMN,
    { ...STATUS_COLUMN, title: "Verdict" },
    {
      title: stripDates(),
      value: (series) => series.days,
      cell: (series) => completenessStrip(series.days),
      kind: "map",
    },
    numberColumn(
      "Complete",
      "Hours with a reading",
      (series) => series.completeness_pct,
      (value) => percent(value && Math.floor(value * 10) / 10, 1),
    ),
    numberColumn("Faults", "Gaps, spikes and other faulty stretches", (series) => series.faults, number),
  ];
}

function faultList(kind, faults, clock, show) {
  const words = report.fault_words[kind];
  const item = ([, from, to]) => {
    const click = () => {
      show(from - HOURS_AROUND_A_FAULT, to + HOURS_AROUND_A_FAULT);
      byId("fault-chart").scrollIntoView({ block: "center" });
    };
    const length = to - from < 72 ? counted(to - from, "hour") : counted(Math.round((to - from) / 24), "day");
    return element(
      "li",
      {},
      element("button", { type: "button", class: "link", click }, clock.text(from)),
      ` for ${length}`,
    );
  };
  const [newest, older] = [faults.slice(0, FIRST_FAULTS), faults.slice(FIRST_FAULTS)];
  return element(
    "div",
    { class: "fault" },
    element("h3", {}, key(FAULT_COLOURS[kind], "area", `${words.title} (${whole.format(faults.length)})`)),
    element("p", {}, words.meaning),
    element("p", {}, element("b", {}, "What Loadkin did. "), words.action),
    element("p", {}, element("b", {}, "What you can do. "), words.remedy),
    element("ul", {}, newest.map(item)),
    older.length > 0 &&
      element("details", {}, element("summary", {}, `${older.length} earlier`), element("ul", {}, older.map(item))),
  );
}

function showFaults(series, { measured, cleaned, faults }) {
  if (!faults.length) {
    fill(byId("fault-list"));
    const hasReadings = series.completeness_pct > 0;
    return fill(
      byId("fault-chart"),
      note(hasReadings ? "No gap, stuck stretch or spike was found in its recent readings." : NOTHING_TO_DRAW),
    );
  }
  // A gap at either end has no readings to stretch the chart over it.
  const edge = (hour) => ({ hour, values: btoa("\xff\xff\xff\xff") });
  const [first, last] = [Math.min(...faults.map(([, from]) => from)), Math.max(...faults.map(([, , to]) => to))];
  const [x, ...kwh] = aligned(measured, cleaned, edge(Math.max(first, report.first_hour)), edge(last - 1));
  const [unit, read, made] = inBestUnit(kwh[0], kwh[1]);
  const lines = [{ label: "Measured", values: read, colour: COLOURS.ink, width: 1.1 }];
  if (cleaned) lines.push({ label: "Put in by Loadkin", values: made, colour: COLOURS.accent, width: 2.2 });
  const spans = faults.map(([kind, from, to]) => ({
    from: from - 0.5,
    to: to - 0.5,
    colour: FAULT_COLOURS[kind],
    label: report.fault_words[kind].title,
    pixels: 5,
  }));
  const drawing = { title: "Its readings and their faults", x, axis: timeAxis(series.timezone), unit, lines, spans };
  const show = measured ? chart(byId("fault-chart"), drawing) : () => {};
  if (!measured) fill(byId("fault-chart"), note(NOTHING_TO_DRAW));
  const clock = clockOf(series.timezone);
  const ofKind = (kind) => faults.filter((fault) => fault[0] === kind).reverse();
  const kinds = Object.keys(report.fault_words).filter((kind) => ofKind(kind).length);
  fill(
    byId("fault-list"),
    kinds.map((kind) => faultList(kind, ofKind(kind), clock, show)),
  );
}

function showMeter(series, view) {
  showMeterHeading(series, { page: "index.html", label: "Its forecast" });
  showNotes(view.notes);
  const remedy = (text) => element("p", {}, element("b", {}, "What you can do. "), text);
  fill(byId("meter-remedies"), view.faults.length ? [] : view.remedies.map(remedy));
  fill(byId("meter-strip"), completenessStrip(series.days), stripDates());
  showFaults(series, view);
}

if (report.series.length) seriesTable(byId("meter-table"), faultColumns(), report.series);
startViews(showMeter);
