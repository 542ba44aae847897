// One meter's anomalies, drawn against the load that was expected.
"use strict";

const MOST_ANOMALIES_TOLD = 10;

function showAnomalies(series, anomalies) {
  byId("meter-anomalies").hidden = !anomalies;
  if (!anomalies) return;
  const told = anomalies.listed.slice(0, MOST_ANOMALIES_TOLD).map(([, , , text]) => element("p", {}, text));
  const untold = anomalies.listed.length - told.length;
  fill(byId("anomaly-list"), told, untold > 0 && note(`The chart shows ${untold} earlier.`));
  if (!anomalies.lines[0]) return fill(byId("anomaly-chart"));
  const [x, ...kwh] = aligned(...anomalies.lines);
  const [unit, measured, low, high] = inBestUnit(...kwh);
  chart(byId("anomaly-chart"), {
    title: "Its readings against the expected load",
    x,
    axis: timeAxis(series.timezone),
    unit,
    lines: [{ label: "Measured", values: measured, colour: COLOURS.ink, width: 1.1 }],
    bands: [{ label: "Expected", low, high, colour: COLOURS["narrow-band"] }],
    spans: anomalies.listed.map(([from, to, kind]) => ({
      from: from - 0.5,
      to: to - 0.5,
      colour: themed("ended"),
      label: kind[0].toUpperCase() + kind.slice(1),
      pixels: 5,
    })),
  });
}
