// Shape clusters, day types, and how their number was chosen.
"use strict";

function centreCharts(target, centres, { name, axis, members, links, peers = centres }) {
  const reach = peers.flatMap((centre) => unpack(centre.shape)); // One scale, so that a flat day looks flat.
  const cards = centres.map((centre) => {
    const [colour, drawing] = [kindColour(centre.cluster), element("div")];
    const card = element(
      "figure",
      { class: "centre" },
      element("figcaption", {}, key(colour, "area", `${name} ${centre.cluster}`), counted(centre.members, members)),
      drawing,
      links?.(centre),
    );
    const lines = [{ label: "Normalised load", values: unpack(centre.shape), colour, width: 2 }];
    const x = range(lines[0].values.length);
    const title = `The centre of ${name.toLowerCase()} ${centre.cluster}`;
    const format = (value) => value.toFixed(2);
    chart(drawing, { title, x, axis, lines, format, height: 130, keys: false, yAxis: false, reach });
    return card;
  });
  fill(target, cards);
}

function clusterMembers(centre) {
  const members = report.series.filter((series) => series.cluster === centre.cluster);
  const list = element("ul", { class: "names" });
  const toggle = () =>
    fill(
      list,
      members.map((series) => element("li", {}, meterLink(series))),
    );
  return members.length > 0 && element("details", { toggle }, element("summary", {}, "Its meters"), list);
}

function choiceCharts(name, tried) {
  if (!byId(`${name}-elbow`)) return;
  const x = tried.map((trial) => trial.k);
  const spans = tried
    .filter((trial) => trial.chosen)
    .map(({ k }) => ({ from: k - 0.2, to: k + 0.2, colour: COLOURS["wide-band"], label: "Chosen" }));
  for (const [id, field, label] of [
    ["elbow", "inertia", "Distance to the centres"],
    ["silhouette", "silhouette", "Silhouette"],
  ]) {
    const lines = [{ label, values: tried.map((trial) => trial[field]), colour: COLOURS.accent }];
    const axis = countAxis((k) => `k = ${k}`);
    chart(byId(`${name}-${id}`), {
      title: `${label} by k`,
      x,
      axis,
      lines,
      spans,
      height: 170,
      points: true,
      reach: [],
    });
  }
}

/** `days` holds, for each date from `firstDay`, how many series had each type of day. */
function calendar(firstDay, days) {
  const months = new Map();
  const used = range(days.length).filter((index) => days[index].some(Boolean));
  for (const index of range(used.at(-1) - used[0] + 1, used[0])) {
    const date = asDate((firstDay + index) * 24);
    const month = `${MONTHS[date.getUTCMonth()]} ${date.getUTCFullYear()}`;
    months.set(month, [...(months.get(month) ?? []), index]);
  }

  function cell(index) {
    const local = (firstDay + index) * 24;
    const total = days[index].reduce((sum, count) => sum + count, 0);
    const seen = days[index].map((count, type) => ({ count, type })).filter(({ count }) => count);
    const told = seen.map(({ count, type }) => `type ${type}${total > 1 ? ` ${percent((100 * count) / total)}` : ""}`);
    const parts = seen.map(({ count, type }) =>
      element("i", { style: `flex: ${count}; background: ${kindColour(type)}` }),
    );
    return element(
      "div",
      {
        class: "day",
        style: `grid-column: ${weekdayOf(local) + 1}`,
        title: `${dayText(local)}: ${told.join(", ") || "not a whole day"}`,
      },
      asDate(local).getUTCDate(),
      element("span", {}, parts),
    );
  }

  const weekdays = () => WEEKDAYS.map((day) => element("div", { class: "weekday" }, day[0]));
  const month = ([name, indices]) =>
    element("div", { class: "month" }, element("h4", {}, name), weekdays(), indices.map(cell));
  return element("div", { class: "calendar" }, [...months].map(month));
}

function showSimilarity({ shape_clusters: clusters, day_types: types, first_day: firstDay, days }) {
  if (clusters.centres.length) {
    centreCharts(byId("shape_clusters-centres"), clusters.centres, {
      name: "Cluster",
      axis: WEEK_AXIS,
      members: "series",
      links: clusterMembers,
    });
    choiceCharts("shape_clusters", clusters.tried);
  }
  if (types.centres.length) {
    centreCharts(byId("day_types-centres"), types.centres, { name: "Type", axis: DAY_AXIS, members: "day" });
    choiceCharts("day_types", types.tried);
    if (days.length) fill(byId("calendar"), calendar(firstDay, days));
  }
}

function showDayTypes(series, { day_types: types, first_day: firstDay }) {
  const dayTypes = report.similarity.day_types;
  const used = dayTypes.centres.filter((centre) => types.includes(centre.cluster));
  if (!used.length) {
    fill(byId("meter-types"));
    return fill(
      byId("meter-calendar"),
      note("None of its days has a type yet. Whole days get one when the day types are next worked out."),
    );
  }
  const days = types.map((type) => range(type + 1).map((other) => Number(other === type)));
  const centres = used.map((centre) => ({ ...centre, members: types.filter((type) => type === centre.cluster).length }));
  fill(byId("meter-calendar"), calendar(firstDay, days));
  centreCharts(byId("meter-types"), centres, { name: "Type", axis: DAY_AXIS, members: "day", peers: dayTypes.centres });
}
