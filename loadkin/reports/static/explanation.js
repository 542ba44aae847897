// Why a forecast differs from a usual day: a sentence and a waterfall chart for each day.
"use strict";

/** Bars from the usual load, through each cause, to the forecast. */
function waterfall({ usual: [usualLabel, usual], causes, mean }) {
  const bars = [{ label: usualLabel, from: 0, to: usual, colour: "faint" }];
  for (const [label, kwh] of causes) {
    const from = bars.at(-1).to;
    const sign = kwh > 0 ? "+" : "";
    bars.push({ label: capital(label), from, to: from + kwh, colour: kwh > 0 ? "warn" : "good", sign });
  }
  bars.push({ label: "Forecast", from: 0, to: mean, colour: "accent" });
  const ends = [0, ...bars.map((bar) => bar.to)];
  const [least, most] = [Math.min(...ends), Math.max(...ends)];
  const width = (kwh) => `${(100 * kwh) / (most - least || 1)}%`;
  return bars.map(({ label, from, to, colour, sign = "" }) => {
    const place = `margin-left: ${width(Math.min(from, to) - least)}; width: ${width(Math.abs(to - from))}`;
    return element(
      "div",
      { class: "bar-row" },
      element("span", {}, label),
      element("span", { class: "bar" }, element("i", { style: `${place}; --key: var(--${colour})` })),
      element("span", { class: "number phrase" }, sign + energy(to - from, most - least)),
    );
  });
}

function showExplanation(id, days) {
  const shown = (day) =>
    element(
      "div",
      {},
      element("h3", {}, day.title),
      element("p", {}, day.sentence),
      waterfall(day),
      day.note ? element("p", { class: "about" }, day.note) : null,
    );
  fill(byId(id), days.map(shown));
}
