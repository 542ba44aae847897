// Charts, drawn by uPlot, with a key above and the values under the pointer in a tip.
"use strict";

const cssValue = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
// A colour is a variable of the style sheet. A canvas looks it up each time it is drawn, and so follows the theme.
const themed = (name) => `var(--${name})`;
const paint = (colour) => () => cssValue(colour.slice("var(--".length, -1));
const COLOURS = Object.fromEntries(
  ["ink", "soft", "faint", "line", "card", "accent", "bad", "wide-band", "middle-band", "narrow-band"].map((name) => [
    name,
    themed(name),
  ]),
);
const kindColour = (index) => themed(`kind-${index % cssValue("kinds")}`);
const AXIS_FONT = `12px ${getComputedStyle(document.body).fontFamily}`;
const TICK_PIXELS = 62;
const PRINTED_PIXELS = 620; // The width of a sheet of A4 or Letter inside its margins.

/** For each chart that is drawn, a function that draws it again. */
const redraws = new Set();
let printing = false;

function redrawAll() {
  for (const redraw of redraws) redraw();
}

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redrawAll);
whilePrinting(() => {
  printing = true;
  redrawAll();
  return () => {
    printing = false;
    redrawAll();
  };
});

/** Multiples of the smallest of these steps that leaves room for a label. */
function ticks(min, max, pixels, steps) {
  const step = steps.find((size) => (size * pixels) / (max - min) >= TICK_PIXELS) ?? steps.at(-1);
  const first = Math.ceil(min / step);
  return range(Math.max(0, Math.floor(max / step) - first + 1), first).map((multiple) => multiple * step);
}

function timeAxis(zone) {
  const clock = clockOf(zone);
  const steps = [1, 3, 6, 12, 24, 48, 72, 96, 168, 336, 672];
  return {
    zoom: true,
    ticks: (min, max, pixels) => ticks(clock.local(min), clock.local(max), pixels, steps).map(clock.fromLocal),
    label(hour) {
      const local = clock.local(hour);
      return local % 24 ? hourText(local) : `${dateText(local)}\n${WEEKDAYS[weekdayOf(local)]}`;
    },
    tip: clock.text,
  };
}

const DATE_AXIS = {
  margin: 0.4,
  ticks: (min, max, pixels) => ticks(min, max, pixels, [1, 2, 4, 7, 14, 28, 56, 112]),
  label: (day) => dateText(day * 24),
  tip: (day) => dayText(day * 24),
};
const WEEK_AXIS = {
  ticks: () => range(7).map((day) => day * 24 + 12),
  grid: false,
  label: (hour) => WEEKDAYS[Math.floor(hour / 24)],
  tip: (hour) => `${WEEKDAYS[Math.floor(hour / 24)]} ${hourText(hour)}`,
};
const DAY_AXIS = { ticks: () => [6, 12, 18], label: hourText, tip: hourText };

function countAxis(tip) {
  return {
    margin: 0.3,
    ticks: (min, max, pixels) => ticks(min, max, pixels * 2, [1, 2, 3, 6, 12, 24, 48]),
    label: String,
    tip,
  };
}

const key = (colour, kind, label) =>
  element(
    "span",
    { class: "key" },
    element("i", { class: kind, style: `--key: ${colour}` }),
    element("span", {}, label),
  );

/** Points with no neighbour, which a line alone would not show. */
function lonePoints(plot, index) {
  const values = plot.data[index];
  const lone = range(values.length).filter(
    (at) => values[at] != null && values[at - 1] == null && values[at + 1] == null,
  );
  return lone.length ? lone : null;
}

/** The canvas has its own background, since a browser that darkens pages leaves its lines as they are. */
function drawBackground(plot, spans) {
  const { ctx, bbox } = plot;
  const ratio = devicePixelRatio;
  ctx.save();
  ctx.fillStyle = paint(COLOURS.card)();
  ctx.fillRect(0, 0, ctx.canvas.width, ctx.canvas.height);
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  for (const span of spans) {
    const [from, to] = [span.from, span.to].map((x) => plot.valToPos(x, "x", true));
    const width = Math.max(to - from, (span.pixels ?? 3) * ratio);
    ctx.fillStyle = paint(span.colour)();
    ctx.fillRect((from + to - width) / 2, bbox.top, width, bbox.height);
  }
  ctx.restore();
}

function showTip(plot, tip, { x, axis, lines, bands, spans, format }) {
  const { idx, left } = plot.cursor;
  tip.hidden = idx == null || left < 0;
  if (tip.hidden) return;
  const row = (label, value) => element("div", {}, label, element("b", {}, value));
  fill(
    tip,
    element("strong", {}, axis.tip(x[idx])),
    lines.map(
      (line) => line.values[idx] != null && row(key(line.colour, "line", line.label), format(line.values[idx])),
    ),
    bands.map(
      (band) =>
        band.low[idx] != null &&
        row(key(band.colour, "area", band.label), `${format(band.low[idx])} to ${format(band.high[idx])}`),
    ),
    spans.map(
      (span) => span.label && span.from <= x[idx] && x[idx] <= span.to && row(key(span.colour, "area", span.label)),
    ),
  );
  const [room, gutter] = [plot.over.clientWidth, plot.over.offsetLeft];
  const beside = left + 14 + tip.offsetWidth <= room ? left + 14 : left - 14 - tip.offsetWidth;
  tip.style.left = `${Math.max(beside, -gutter)}px`;
}

/**
 * Fills `target` with a chart, drawn once it has a width, and gives a function that sets the span of x in view.
 * A line is {label, values, colour}, a band {label, low, high, colour}, and a span {from, to, colour} shades behind.
 * A line may have a `width` and a `dash`, and with `auto: false` it does not stretch the y axis.
 * The y axis always takes in the values of `reach`.
 */
function chart(target, options) {
  const settings = { lines: [], bands: [], spans: [], format: number, height: 280, reach: [0], ...options };
  const { x, axis, lines, bands, spans, height, reach } = settings;
  const holder = element("div", {
    class: "plot",
    role: "img",
    "aria-label": settings.title,
    style: `height: ${height}px`,
  });
  const tip = element("div", { class: "tip", hidden: "" });
  const labelledSpans = new Map(spans.filter((span) => span.label).map((span) => [span.label, span.colour]));
  const keys = element(
    "div",
    { class: "keys" },
    element("span", { class: "unit" }, settings.unit),
    lines.map((line) => key(line.colour, line.dash ? "line dashed" : "line", line.label)),
    bands.map((band) => key(band.colour, "area", band.label)),
    [...labelledSpans].map(([label, colour]) => key(colour, "area", label)),
  );
  fill(target, settings.keys === false ? null : keys, holder);

  const look = { font: AXIS_FONT, stroke: paint(COLOURS.soft), ticks: { show: false } };
  const grid = { stroke: paint(COLOURS.line), width: 1 };
  const margin = axis.margin ?? (x.length === 1 ? 1 : 0);
  const config = {
    height,
    padding: [8, 20, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: Boolean(axis.zoom), y: false }, points: { show: false } },
    scales: {
      x: { time: false, range: (_, min, max) => (margin ? [x[0] - margin, x.at(-1) + margin] : [min, max]) },
      y: {
        range(_, min, max) {
          const reached = [min ?? 0, max ?? 1, ...reach];
          return uPlot.rangeNum(Math.min(...reached), Math.max(...reached), 0.08, true);
        },
      },
    },
    axes: [
      {
        ...look,
        size: axis.zoom ? 46 : 30,
        gap: 9,
        grid: { ...grid, show: axis.grid !== false },
        splits: (plot, _, min, max) => axis.ticks(min, max, plot.width - 60),
        values: (_, splits) => splits.map((split) => axis.label(split)),
      },
      {
        ...look,
        grid,
        space: 40,
        show: settings.yAxis !== false,
        size: (_, labels) => 14 + 7 * Math.max(2, ...(labels ?? []).map((label) => label.length)),
        values: (_, splits) => splits.map((split) => exact.format(split + 0).replace("-", "−")),
      },
    ],
    series: [
      {},
      ...bands.flatMap(() => [0, 1].map(() => ({ stroke: "transparent", points: { show: false } }))),
      ...lines.map((line) => ({
        stroke: paint(line.colour),
        dash: line.dash?.map((pixels) => pixels * devicePixelRatio),
        width: line.width ?? 1.6,
        auto: line.auto ?? true,
        pxAlign: false,
        points: {
          show: Boolean(settings.points),
          filter: settings.points ? null : lonePoints,
          size: 5,
          fill: paint(line.colour),
        },
      })),
    ],
    bands: bands.map((band, index) => ({ series: [2 * index + 1, 2 * index + 2], fill: paint(band.colour) })),
    hooks: {
      drawClear: [(plot) => drawBackground(plot, spans)],
      setCursor: [(plot) => showTip(plot, tip, settings)],
    },
  };

  let plot = null;
  let inView = null;
  function show(min, max) {
    inView = { min: Math.max(min, x[0]), max: Math.min(max, x.at(-1)) };
    plot?.setScale("x", inView);
  }
  function redraw() {
    const width = Math.min(holder.clientWidth, printing ? PRINTED_PIXELS : Infinity);
    if (!holder.isConnected) {
      watcher.disconnect();
      redraws.delete(redraw);
      plot?.destroy();
    } else if (width && plot) {
      plot.batch(() => {
        plot.setSize({ width, height });
        plot.redraw(false, true);
      });
    } else if (width) {
      const data = [x, ...bands.flatMap((band) => [band.high, band.low]), ...lines.map((line) => line.values)];
      plot = new uPlot({ ...config, width }, data, holder);
      plot.over.append(tip);
      if (inView) plot.setScale("x", inView);
    }
  }
  const watcher = new ResizeObserver(redraw);
  redraws.add(redraw);
  watcher.observe(holder);
  return show;
}

/** Series in kWh, rescaled together to the unit that suits their largest value. */
function inBestUnit(...series) {
  const largest = series.flat().reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const [unit, size] = energyUnit(largest);
  return [`${unit} an hour`, ...series.map((values) => values.map((value) => (value == null ? null : value / size)))];
}
