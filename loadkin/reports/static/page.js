// What every page shares: building elements, formatting, and moving between views.
// Users' text reaches the page only as text nodes and attribute values, never as markup.
"use strict";

const report = JSON.parse(document.getElementById("report").textContent);
const views = JSON.parse(document.getElementById("views").textContent);
const WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const NONE = "–";

const byId = (id) => document.getElementById(id);
const range = (length, first = 0) => Array.from({ length }, (_, index) => first + index);
const present = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);

function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") made.addEventListener(name, value);
    else if (value != null) made.setAttribute(name, value);
  }
  made.append(...present(children));
  return made;
}

function fill(target, ...children) {
  target.replaceChildren(...present(children));
  return target;
}

const note = (text) => element("p", { class: "empty" }, text);
const badge = (status) => element("span", { class: `badge ${status.tone}` }, status.label);

function tile(label, value, detail) {
  return element(
    "div",
    { class: "tile" },
    element("dt", {}, label),
    element("dd", { class: "figure" }, value),
    element("dd", {}, detail),
  );
}

/** Buttons of which one is pressed. With a single choice there is nothing to show. */
function choices(labels, choose, first = 0) {
  const press = (chosen) => {
    buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === chosen));
    choose(chosen);
  };
  const buttons = labels.map((label, index) => element("button", { type: "button", click: () => press(index) }, label));
  press(first);
  return labels.length > 1 ? element("div", { class: "choices", role: "group" }, buttons) : null;
}

const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const exact = new Intl.NumberFormat("en", { maximumSignificantDigits: 8 });

function number(value) {
  if (value == null) return NONE;
  return (Math.abs(value) < 100 ? threeDigits : whole).format(value + 0).replace("-", "−");
}

/** Rounded as loadkin/text.py rounds it, so that a figure reads the same in a table and in a tile. */
function percent(value, decimals = 0, signDisplay = "negative") {
  if (value == null) return NONE;
  const options = { minimumFractionDigits: decimals, maximumFractionDigits: decimals, useGrouping: false, signDisplay };
  return `${Number(value.toFixed(4)).toLocaleString("en", options).replace("-", "−")}%`;
}

const signedPercent = (value) => percent(value, 0, "exceptZero");
const counted = (count, noun) => `${whole.format(count)} ${noun}${count === 1 || noun === "series" ? "" : "s"}`;
const capital = (text) => text[0].toUpperCase() + text.slice(1);

/** The unit in which a load of this size reads best, and the kWh in it. */
function energyUnit(kwh) {
  const size = Math.abs(kwh);
  return size >= 1e7 ? ["GWh", 1e6] : size >= 1e4 ? ["MWh", 1e3] : ["kWh", 1];
}

function energy(kwh, like = kwh) {
  const [unit, size] = energyUnit(like);
  return kwh == null ? NONE : `${number(kwh / size)} ${unit}`;
}

// Times are hours since 1970. A `local` one is shifted by its zone's offset, so that the UTC getters read its clock.
const asDate = (local) => new Date(Math.round(local * 3.6e6));
const weekdayOf = (local) => (asDate(local).getUTCDay() + 6) % 7;
const dateText = (local) => `${asDate(local).getUTCDate()} ${MONTHS[asDate(local).getUTCMonth()]}`;
const dayText = (local) => `${WEEKDAYS[weekdayOf(local)]} ${dateText(local)}`;
const hourText = (local) => asDate(local).toISOString().slice(11, 16);

function clockOf(zone) {
  const changes = report.clocks[zone];
  const at = (hour) => changes.findLast(([from]) => from <= hour) ?? changes[0];
  const local = (hour) => hour + at(hour)[1];
  return {
    local,
    fromLocal: (time) => time - at(time - at(time)[1])[1],
    text: (hour) => `${dayText(local(hour))}, ${hourText(local(hour))} ${at(hour)[2]}`,
  };
}

function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return Array.from(new Float32Array(bytes.buffer), (value) => (Number.isFinite(value) ? value : null));
}

/** The steps that these packed series cover, in hours since 1970, and each one's values in them. */
function aligned(...packed) {
  const series = packed.map((line) => line && { ...line, values: unpack(line.values) });
  const known = series.filter(Boolean);
  const first = Math.min(...known.map((line) => line.hour));
  const { step } = known[0];
  const steps = Math.max(...known.map((line) => (line.hour - first) / step + line.values.length));
  const hours = range(steps).map((index) => first + index * step);
  return [hours, ...series.map((line) => hours.map((hour) => line?.values[(hour - line.hour) / step] ?? null))];
}

const meterHash = (id, carrier) => `#${new URLSearchParams({ meter: id, carrier })}`;
const severalCarriers = new Set(report.series.map((series) => series.carrier)).size > 1;

function meterLink(series) {
  return [
    element("a", { href: meterHash(series.meter_id, series.carrier), class: "name" }, series.meter_id),
    severalCarriers && series.carrier !== "electricity" && element("span", { class: "tag" }, series.carrier),
  ];
}

const loadedViews = new Map();

function receiveViews(content) {
  document.currentScript.receive(content);
}

async function viewOf(row) {
  const place = views.places[row];
  if (!views.files.length) return views.inline[place];
  const src = views.files[Math.floor(place / views.size)];
  if (!loadedViews.has(src)) {
    const loading = (receive, error) =>
      document.head.append(Object.assign(element("script", { src, error }), { receive }));
    loadedViews.set(src, new Promise(loading));
  }
  return (await loadedViews.get(src))[place % views.size];
}

function showMeterHeading(series, elsewhere, issue = null) {
  const others = report.series.filter((other) => other.meter_id === series.meter_id && other !== series);
  const details = [capital(series.carrier), series.timezone, ...series.labels];
  document.title = `${series.meter_id} · Loadkin`;
  fill(
    byId("meter-heading"),
    element("h1", {}, element("span", { class: "name" }, series.meter_id), " ", badge(series.status)),
    element("p", { class: "lede" }, details.join(" · ")),
    issue && element("p", { class: "lede" }, issue),
    element(
      "p",
      { class: "links" },
      others.map((other) => element("a", { href: meterHash(other.meter_id, other.carrier) }, `Its ${other.carrier}`)),
      elsewhere && element("a", { href: elsewhere.page + meterHash(series.meter_id, series.carrier) }, elsewhere.label),
    ),
  );
}

function showNotes(notes) {
  fill(
    byId("meter-notes"),
    notes.map((text) => element("li", {}, text)),
  ).hidden = !notes.length;
}

/** Calls `prepare` before the page is printed, and the function that it gives afterwards. */
function whilePrinting(prepare) {
  let restore = null;
  addEventListener("beforeprint", () => (restore ??= prepare()));
  addEventListener("afterprint", () => {
    restore?.();
    restore = null;
  });
}

// Paper has the light theme, and nothing on it can be unfolded.
whilePrinting(() => {
  const folded = document.querySelectorAll("#overview details:not([open]), #meter details:not([open])");
  const setPrinting = (printing) => {
    document.documentElement.classList.toggle("printing", printing);
    for (const details of folded) details.open = printing;
  };
  setPrinting(true);
  return () => setPrinting(false);
});

/** Shows the view that the address names: a meter, a section with class `view`, or the overview. */
function startViews(showMeter) {
  const title = document.title;
  let shown = null;
  let overviewScroll = 0;

  function reveal(name) {
    if (shown === "overview") overviewScroll = scrollY;
    for (const view of document.querySelectorAll(".view")) view.hidden = view.id !== name;
    for (const link of document.querySelectorAll("nav a[data-view]")) {
      link.classList.toggle("here", link.dataset.view.split(" ").includes(name));
    }
    scrollTo(0, name === "overview" ? overviewScroll : 0);
    shown = name;
  }

  function apologise(text) {
    fill(byId("missing-reason"), text);
    reveal("missing");
  }

  async function follow() {
    const hash = location.hash;
    const wanted = new URLSearchParams(hash.slice(1));
    document.title = title;
    if (!wanted.has("meter")) {
      const target = hash.length > 1 ? byId(hash.slice(1)) : null;
      reveal(target?.closest(".view")?.id ?? "overview");
      if (target && !target.matches(".view")) target.scrollIntoView();
      return;
    }
    const named = report.series.filter((series) => series.meter_id === wanted.get("meter"));
    const series = named.find((match) => match.carrier === (wanted.get("carrier") ?? "electricity")) ?? named[0];
    if (!series) return apologise(`This report has no meter called “${wanted.get("meter")}”.`);
    const view = await viewOf(report.series.indexOf(series)).catch(() => undefined);
    if (hash !== location.hash) return;
    if (view === undefined) {
      return apologise(
        "This meter's charts could not be loaded. If a newer report has been written, reload the page. " +
          "If the page was sent to you, ask for the whole reports folder.",
      );
    }
    reveal("meter");
    showMeter(series, view);
  }

  addEventListener("hashchange", follow);
  follow();
}
