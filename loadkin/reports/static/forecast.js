// The forecast page and the backtest page: the overview, and the view of one meter.
"use strict";

const UNSCORED = report.backtest
  ? "None of its forecasts could be scored on the last days of the backtest."
  : "None of its forecasts has been scored yet. Each is, once its readings come.";
const PHONE_PIXELS = 640;
const FARTHEST_LIMIT = 3; // Times the highest load. An axis that reached a higher limit would flatten the load.

/** The calendar's events that a chart over these hours can show. */
const eventSpans = (events, x) =>
  events
    .filter(([from, to]) => to > x[0] && from <= x.at(-1))
    .map(([from, to, label]) => ({ from, to, label, colour: themed("event") }));

/** Recent load and the forecast's fan, with buttons for how far back to look. */
function fanChart(id, { load, fan, events, limit }, zone, centre, options) {
  const [x, ...kwh] = aligned(load, ...(fan ?? Array(7).fill(null)));
  const [unit, measured, q05, q10, q25, q50, q75, q90, q95, level] = inBestUnit(...kwh, x.map(() => limit?.kw));
  const lines = [{ label: "Measured", values: measured, colour: COLOURS.ink, width: 1.3 }];
  const bands = [
    { label: "90% interval", low: q05, high: q95, colour: COLOURS["wide-band"] },
    { label: "80%", low: q10, high: q90, colour: COLOURS["middle-band"] },
    { label: "50%", low: q25, high: q75, colour: COLOURS["narrow-band"] },
  ];
  if (fan) lines.push({ label: centre, values: q50, colour: COLOURS.accent, width: 2 });
  if (limit) {
    const near = [...measured, ...q95].some((value) => FARTHEST_LIMIT * Math.abs(value) >= level[0]);
    const label = near ? "Limit" : "Limit, far above";
    lines.push({ label, values: level, colour: COLOURS.bad, width: 1.3, dash: [6, 4], auto: near });
  }
  const now = { from: report.issue_hour, to: report.issue_hour, colour: COLOURS.faint, pixels: 1 };
  const spans = [...eventSpans(events, x), now];
  const show = chart(byId(`${id}-chart`), {
    ...options,
    x,
    axis: timeAxis(zone),
    unit,
    lines,
    bands: fan ? bands : [],
    spans,
    height: 320,
  });
  const end = fan ? report.issue_hour : x.at(-1);
  const days = [2, 7, 14];
  const choose = (index) => show(end - 24 * days[index], Infinity);
  fill(
    byId(`${id}-spans`),
    choices(
      days.map((count) => `${count} days`),
      choose,
      innerWidth < PHONE_PIXELS ? 0 : 1,
    ),
  );
}

function showTotal(total) {
  const severalZones = Object.keys(report.clocks).length > 1;
  fanChart("total", total, report.zone, "Forecast", { title: `Total ${total.carrier}`, reach: [] });
  fill(byId("total-note"), total.note, severalZones && ` Times are those of ${report.zone}.`);
  fill(byId("total-tiles"), outlookTiles(total));
  showExplanation("total-explanation", total.explanation);
}

function outlookTiles({ next_kwh: kwh, peak, limit }) {
  const tiles = [tile(`Next ${counted(report.outlook_hours, "hour")}`, energy(kwh), "expected in all")];
  if (!peak) return tiles;
  const [unit, size] = energyUnit(peak.kw[1]);
  const [low, median, high] = peak.kw.map((kw) => number(kw / size));
  const power = unit.slice(0, -1);
  tiles.push(tile(`Peak on ${peak.day}`, `${median} ${power}`, `90% interval: ${low} to ${high}`));
  if (!limit) return tiles;
  const label = `Chance over ${number(limit.kw / size)} ${power}`;
  return [...tiles, tile(label, percent(limit.chance_pct), limit.when ?? "on the likeliest day")];
}

/** A list of the portfolio and its groups, and buttons for the carriers of the one that is picked. */
function chooseTotal() {
  const names = [...new Set(report.totals.map((total) => total.name))];
  const pick = (index) => {
    const totals = report.totals.filter((total) => total.name === names[index]);
    const carriers = totals.map((total) => capital(total.carrier));
    fill(
      byId("total-carriers"),
      choices(carriers, (carrier) => showTotal(totals[carrier])),
    );
  };
  const options = names.map((name) => element("option", {}, name));
  const change = (event) => pick(event.target.selectedIndex);
  fill(byId("total-groups"), names.length > 1 && element("select", { "aria-label": "Group", change }, options));
  pick(0);
}

function errorChart(id, x, axis, field) {
  if (!byId(id)) return;
  const lines = report.errors.map((method) => ({
    label: method.name,
    values: method[field],
    colour: method.colour,
    width: 2,
  }));
  const [unit, format] = ["Pinball loss, % of mean load", (value) => percent(value, 1)];
  chart(byId(id), { title: unit, x, axis, lines, unit, format, height: 240, points: x.length <= 31 });
}

function meterColumns() {
  const score = (method, field) => (series) => series.scores[method]?.[field];
  const history = numberColumn(
    "History",
    "Days of readings",
    (series) => series.history_days,
    (days) => (days == null ? NONE : `${whole.format(days)} d`),
  );
  const skillHint = "How much lower its pinball loss is than that of last-week";
  if (report.methods.length > 1) {
    const skills = report.methods.map((name, index) =>
      numberColumn(`Skill, ${name}`, skillHint, score(index, "skill_pct"), signedPercent),
    );
    return [METER_COLUMN, history, ...skills];
  }
  const scores = [
    numberColumn(
      "Normalised MAE",
      "Mean absolute error, as a share of mean load",
      score(0, "nmae_pct"),
      (value) => percent(value, 1),
    ),
    numberColumn("Skill", skillHint, score(0, "skill_pct"), signedPercent),
    numberColumn("Coverage", "Hours inside the 90% interval", score(0, "coverage90_pct"), percent),
  ];
  if (report.backtest) return [METER_COLUMN, history, ...scores];
  const scored = report.series.some((series) => series.scores[0]);
  return [
    METER_COLUMN,
    STATUS_COLUMN,
    history,
    numberColumn(`Next ${report.outlook_hours} h, kWh`, "Expected load", (series) => series.next_kwh, number),
    ...(scored ? scores : []),
    { title: "Method", value: (series) => series.method, cell: (series) => series.method ?? NONE },
  ];
}

function showForecast(series, view) {
  const zone = series.timezone;
  fill(byId("fan-note"), view.served);
  fill(byId("fan-tiles"), view.fan && outlookTiles(view));
  showExplanation("fan-explanation", view.explanation);
  if (view.load || view.fan) {
    fanChart("fan", view, zone, "Forecast median", { title: "Recent load and forecast" });
  } else {
    fill(byId("fan-chart"), note("It has no recent readings to draw."));
    fill(byId("fan-spans"));
  }
}

function showPast(series, view, method) {
  const [score, past] = [series.scores[method], view.past[method]];
  if (!past) {
    fill(byId("past-chart"), note(UNSCORED));
    fill(byId("past-tiles"));
    byId("coverage").hidden = true;
    return;
  }
  const [x, ...kwh] = aligned(past.kwh, past.q05, past.q50, past.q95);
  const [unit, measured, low, median, high] = inBestUnit(...kwh);
  const show = chart(byId("past-chart"), {
    title: "Past forecasts against what happened",
    x,
    axis: timeAxis(series.timezone),
    unit,
    lines: [
      { label: "Measured", values: measured, colour: COLOURS.ink, width: 1.3 },
      { label: "Forecast median", values: median, colour: COLOURS.accent },
    ],
    bands: [{ label: "90% interval", low, high, colour: COLOURS["wide-band"] }],
    spans: eventSpans(view.events, x),
  });
  if (innerWidth < PHONE_PIXELS) show(x.at(-1) - 4 * 24, Infinity);
  fill(
    byId("past-tiles"),
    score && [
      tile("Skill", signedPercent(score.skill_pct), "against last-week"),
      tile("Normalised MAE", percent(score.nmae_pct, 1), `of mean load, or ${energy(score.mae_kwh)}`),
      tile("Hours scored", whole.format(score.hours), "across all its forecasts"),
    ],
  );
  byId("coverage").hidden = false;
  fill(
    byId("coverage-bars"),
    past.coverage.map(([promised, held]) => coverageBar(promised, held)),
  );
}

function coverageBar(promised, held) {
  const marks = [element("i", { style: `width: ${held}%` }), element("b", { style: `left: ${promised}%` })];
  return element(
    "div",
    { class: "bar-row" },
    element("span", {}, `${promised}% interval`),
    element("span", { class: "bar" }, marks),
    `held ${percent(held)}`,
  );
}

/** A donor's week, moved and scaled to the mean and the swing of this one in the hours that both have. */
function scaledTo(meterWeek, donor) {
  const shared = range(meterWeek.length).filter((hour) => meterWeek[hour] != null && donor[hour] != null);
  const [to, from] = [meterWeek, donor].map((week) => {
    const mean = shared.reduce((sum, hour) => sum + week[hour], 0) / shared.length;
    return { mean, swing: Math.hypot(...shared.map((hour) => week[hour] - mean)) };
  });
  const scale = from.swing ? to.swing / from.swing : 0;
  return donor.map((value) => (value == null || !shared.length ? null : to.mean + (value - from.mean) * scale));
}

function showDonors(series, { week, donors }) {
  const drawn = donors.filter((donor) => donor.week);
  if (week && drawn.length) {
    const meterWeek = unpack(week);
    const scaled = drawn.map((donor) => scaledTo(meterWeek, unpack(donor.week)));
    const [unit, ...weeks] = inBestUnit(meterWeek, ...scaled);
    const lines = drawn.map((donor, index) => ({
      label: donor.meter_id,
      values: weeks[index + 1],
      colour: kindColour(index),
      width: 1.2,
    }));
    lines.push({ label: "This meter", values: weeks[0], colour: COLOURS.ink, width: 2.2 });
    chart(byId("donor-chart"), {
      title: "Its typical week and its donors'",
      x: range(168),
      axis: WEEK_AXIS,
      unit,
      lines,
      height: 240,
      reach: [],
    });
  } else {
    const reason = donors.length
      ? "It has no recent readings to compare."
      : "It has no donors. A donor is an established meter of the same carrier with valid readings.";
    fill(byId("donor-chart"), note(reason));
  }
  const listed = new Set(
    report.series.filter((other) => other.carrier === series.carrier).map((other) => other.meter_id),
  );
  const row = (donor) => {
    const name = listed.has(donor.meter_id) ? meterLink({ ...donor, carrier: series.carrier }) : donor.meter_id;
    const figures = [percent(100 * donor.weight), donor.sbd?.toFixed(3) ?? NONE, donor.mmd?.toFixed(3) ?? NONE];
    return element(
      "tr",
      {},
      element("td", { class: "first" }, name),
      figures.map((figure) => element("td", { class: "number" }, figure)),
    );
  };
  byId("donor-table").hidden = !donors.length;
  fill(byId("donor-rows"), donors.map(row));
}

function issueText({ timezone, method }) {
  const clock = clockOf(timezone);
  const year = asDate(clock.local(report.issue_hour)).getUTCFullYear();
  const time = clock.text(report.issue_hour).replace(",", ` ${year},`);
  return method ? `Issued ${time} by the method ${method}.` : `As of ${time}.`;
}

function showMeter(series, view) {
  if (report.backtest) showMeterHeading(series, null);
  else showMeterHeading(series, { page: "quality.html", label: "Its data quality" }, issueText(series));
  showNotes(view.notes);
  fill(
    byId("past-methods"),
    choices(report.methods, (method) => showPast(series, view, method)),
  );
  fill(
    byId("transfer"),
    view.transfer.map((text) => element("p", {}, text)),
  );
  byId("events").hidden = !view.effects.length;
  fill(
    byId("effects"),
    view.effects.map((text) => element("p", {}, text)),
  );
  showDonors(series, view);
  if (report.backtest) return;
  showForecast(series, view);
  showAnomalies(series, view.anomalies);
  showDayTypes(series, view);
}

if (report.totals.length) chooseTotal();
if (report.errors.length) {
  errorChart("error-by-day", range(report.errors[0].by_day.length, report.first_scored_day), DATE_AXIS, "by_day");
  errorChart(
    "error-by-lead",
    range(report.errors[0].by_lead.length),
    countAxis((lead) => `${counted(lead, "hour")} ahead`),
    "by_lead",
  );
}
seriesTable(byId("meter-table"), meterColumns(), report.series);
if (!report.backtest) showSimilarity(report.similarity);
startViews(showMeter);
