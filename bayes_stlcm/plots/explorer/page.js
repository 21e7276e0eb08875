// Runs the map to explore, once Bokeh has drawn its empty figures.
// figures.py supplies `map` and `series`, the figures' parts; contents.py supplies `variables`, `times`, `depths`, `nodes`,
// `sites` and `forSites`. A map without depth has one, whose name is empty.
// The user's names reach the page only as textContent.

const byId = (id) => document.getElementById(id);
const element = (tag, text) => Object.assign(document.createElement(tag), {textContent: text});
const touching = matchMedia("(pointer: coarse)").matches;
const REACH = touching ? 16 : 8; // pixels within which a station is meant
const KINDS = [
  {words: "measured", note: "", marker: "circle", sign: "●", colour: "black", size: 3},
  {words: "below the detection limit", note: "below", marker: "inverted_triangle", sign: "▼", colour: "#009E73", size: 7},
  {words: "above the measuring range", note: "above", marker: "triangle", sign: "▲", colour: "#009E73", size: 7},
  {words: "suspect: taken as a fault", note: "suspect:", marker: "x", sign: "✕", colour: "#D55E00", size: 9},
];
const OFFICIAL = {words: "official figure", marker: "diamond", sign: "◆", colour: "black", size: 9};

const chosen = {variable: variables[0], quantity: "mean", step: 0, level: 0, site: null};
let pointed = null; // the last event on the map, while its values are shown

// ---- Values, and words for them

function number(value) {
  if (chosen.variable.family === "steps" && value > 0 && value < 0.1) return "under 0.1";
  return value.toLocaleString("en", {maximumSignificantDigits: 4, useGrouping: false});
}

const amount = (value) => `${number(value)} ${chosen.variable.unit}`.trim();
const predicted = (quantity, step, node) =>
  chosen.variable.layers[quantity]?.values[(step * depths.length + chosen.level) * nodes.east.length + node];

// A station that has no site at the chosen depth is shown by another of its sites, with none of that one's results.
const isHere = (site) => sites.level[site] === chosen.level;
const measures = (site) => isHere(site) && chosen.variable.measures[site];
const atThisDepth = depths[0] ? " at this depth" : "";

function percent(chance) {
  const {least} = chosen.variable;
  const text = (share) => `${(100 * share).toFixed(1)} %`;
  return chance < least ? `under ${text(least)}` : chance > 1 - least ? `over ${text(1 - least)}` : text(chance);
}

function position(node) {
  const [east, north] = [nodes.east[node], nodes.north[node]];
  if (!nodes.degrees) return `${east.toFixed(nodes.digits)}, ${north.toFixed(nodes.digits)} ${nodes.unit}`.trim();
  const angle = (value, sides) => `${Math.abs(value).toFixed(nodes.digits)}° ${sides[Number(value >= 0)]}`;
  return `${angle(north, "SN")}, ${angle(east, "WE")}`;
}

function predictionRows(step, node) {
  const {layers, interval, family} = chosen.variable;
  const value = (quantity) => predicted(quantity, step, node);
  if (node < 0 || Number.isNaN(value("mean"))) return [["prediction", "none here"]];
  const text = (quantity) => (family === "binary" && quantity === "mean" ? percent : amount)(value(quantity));
  const rows = ["mean", "median", "sd"].filter((name) => name in layers).map((name) => [layers[name].name, text(name)]);
  const [lower, upper] = [number(value("lower")), number(value("upper"))];
  if (lower !== upper) rows.push([interval, `${lower} ${family === "direction" ? "clockwise to" : "to"} ${text("upper")}`]);
  if ("exceedance" in layers) rows.push([layers.exceedance.name, percent(value("exceedance"))]);
  if (value("covered_here") < 1) rows.push([layers.covered_here.name, percent(value("covered_here"))]);
  return rows;
}

// The results of the sensor that stands at a site.
function resultsAt(site) {
  const {sensor, at, value, kind} = chosen.variable.record;
  const found = [];
  if (!isHere(site)) return found;
  for (let i = 0; i < sensor.length; i++) {
    if (sensor[i] === sites.sensor[site]) found.push({at: at[i], value: value[i], kind: KINDS[kind[i]]});
  }
  return found;
}

const resultRow = (result) => ["measured", `${result.kind.note} ${amount(result.value)}`.trim()];

// Which of the stations' own statistics are at a site. Several stations may share one.
const ownAt = (site) => (isHere(site) && chosen.variable.own?.bySite[site]) || [];

function ownRows(site, step) {
  const {own} = chosen.variable;
  const now = ownAt(site).filter((i) => own.step[i] === step);
  return now.flatMap((i) => own.words.map(([name, texts]) => [name, texts[i]]).filter(([, text]) => text));
}

// Shows rows of [name, value] beside the point of an event on a figure, inside the window.
function tell(figure, event, rows) {
  const list = figure.querySelector("dl");
  list.hidden = rows.length === 0;
  list.replaceChildren(...rows.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
  if (list.hidden) return;
  const left = Math.min(event.sx - list.offsetWidth / 2, figure.clientWidth - list.offsetWidth);
  const above = event.sy - list.offsetHeight - 2 * REACH;
  list.style.left = `${Math.max(left, 0)}px`;
  list.style.top = `${figure.getBoundingClientRect().top + above >= 0 ? above : event.sy + 2 * REACH}px`;
}

function onPointing(figure, plot, describe, tapped = () => {}) {
  plot.on_event("mousemove", describe);
  for (const name of ["tap", "doubletap"]) {
    plot.on_event(name, (event) => {
      tapped(event);
      describe(event);
    });
  }
  // A finger leaves as soon as it has tapped, so its values stay until the next tap elsewhere.
  figure.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && describe(null));
  document.addEventListener("pointerdown", (event) => {
    if (!figure.contains(event.target) && !byId("controls").contains(event.target)) describe(null);
  });
  plot.on_event("rangesupdate", () => describe(null));
}

// Whether an event is within a figure's frame, or so many pixels beyond it.
function inView({x_range, y_range, inner_width, inner_height}, {x, y}, beyond = 0) {
  const within = ({start, end}, at, pixels) => Math.abs((at - start) / (end - start) - 0.5) <= 0.5 + beyond / pixels;
  return within(x_range, x, inner_width) && within(y_range, y, inner_height);
}

// ---- The map

const {view} = map;
let moved = false; // whether the reader has left the view of the whole map
let chartMoved = false;

const offerReset = () => (byId("reset").hidden = !(touching && (moved || chartMoved)));

// Gives both axes the same scale, whatever the size of the frame.
function equalize() {
  const {x_range: x, y_range: y, inner_width: width, inner_height: height} = view;
  if (!(width > 0 && height > 0)) return;
  const [west, south, east, north] = moved ? [x.start, y.start, x.end, y.end] : map.box;
  const perPixel = moved ? (east - west) / width : 1.04 * Math.max((east - west) / width, (north - south) / height);
  const around = (centre, pixels) => ({start: centre - (perPixel * pixels) / 2, end: centre + (perPixel * pixels) / 2});
  x.setv(around((west + east) / 2, width));
  y.setv(around((south + north) / 2, height));
}

function setMoved(now) {
  moved = now;
  // A finger on the whole map scrolls the page. It drags the map only after zooming in.
  if (touching) view.toolbar.active_drag = moved ? map.pan : null;
  offerReset();
}

function nodeAt({x, y}) {
  const [west, south, east, north] = map.box;
  const pixels = map.raster.data.node[0];
  const [rows, columns] = pixels.shape;
  const column = Math.floor(((x - west) / (east - west)) * columns);
  const row = Math.floor(((y - south) / (north - south)) * rows);
  return column >= 0 && column < columns && row >= 0 && row < rows ? pixels[row * columns + column] : -1;
}

function siteAt({x, y}) {
  let least = (REACH * (view.x_range.end - view.x_range.start)) / view.inner_width;
  let nearest = null;
  for (const site of map.stations.data.site) {
    const distance = Math.hypot(sites.x[site] - x, sites.y[site] - y);
    if (distance < least) [least, nearest] = [distance, site];
  }
  return nearest;
}

// By the even-odd rule. A ring is x, y, x, y…, and ends where it starts.
function holds({rings}, {x, y}) {
  let inside = false;
  for (const ring of rings) {
    for (let i = 2; i < ring.length; i += 2) {
      const [x0, y0, x1, y1] = ring.slice(i - 2, i + 2);
      if (y0 > y !== y1 > y && x < x0 + ((y - y0) / (y1 - y0)) * (x1 - x0)) inside = !inside;
    }
  }
  return inside;
}

function zoneRows(place) {
  return map.zones.flatMap((zone, z) => {
    if (!holds(zone, place)) return [];
    const result = chosen.variable.zones?.[chosen.level][z][chosen.step];
    return [["zone", result ? `${zone.name}: ${result}` : zone.name]];
  });
}

function describeMap(event) {
  pointed = event && inView(view, event) ? event : null;
  const rows = [];
  const site = pointed && siteAt(pointed);
  const node = site !== null ? sites.node[site] : pointed ? nodeAt(pointed) : -1;
  if (site !== null && ownRows(site, chosen.step).length) return tell(byId("map"), pointed, ownRows(site, chosen.step));
  if (site !== null) {
    rows.push(["station", sites.name[site]]);
    rows.push(...resultsAt(site).filter((result) => result.at === times.at[chosen.step]).map(resultRow));
  }
  if (node >= 0) rows.push(["cell at", position(node)], ...predictionRows(chosen.step, node));
  if (pointed) rows.push(...zoneRows(pointed));
  tell(byId("map"), pointed, rows);
}

// Which colour of a scale's palette a value has.
function shade({palette, low, high, breaks}, value) {
  if (breaks) return breaks.filter((edge) => Math.fround(edge) <= value).length;
  return Math.max(Math.min(Math.floor(((value - low) / (high - low)) * palette.length), palette.length - 1), 0);
}

function drawField() {
  const layer = chosen.variable.layers[chosen.quantity];
  const {palette} = layer.scale;
  const pixels = map.raster.data.node[0];
  const picture = new pixels.constructor(pixels.length, pixels.shape);
  for (let i = 0; i < pixels.length; i++) {
    const value = pixels[i] < 0 ? NaN : predicted(chosen.quantity, chosen.step, pixels[i]);
    picture[i] = Number.isNaN(value) ? NaN : shade(layer.scale, value) + 0.5;
  }
  map.colours.setv({palette, low: 0, high: palette.length});
  map.raster.data = {node: [pixels], shade: [picture]};
  byId("heading").textContent = [layer.title, times.titles[chosen.step], depths[chosen.level], forSites].filter(Boolean).join(", ");
  byId("time").textContent = times.titles[chosen.step];
  byId("slider").setAttribute("aria-valuetext", times.titles[chosen.step]);
}

function drawScale() {
  const {title, scale} = chosen.variable.layers[chosen.quantity];
  const share = 100 / scale.palette.length;
  const stops = scale.palette.map((colour, i) => `${colour} ${i * share}% ${(i + 1) * share}%`);
  byId("scale-title").textContent = title;
  Object.assign(byId("scale-bar").style, {background: `linear-gradient(to right, ${stops})`, opacity: map.opacity});
  byId("scale-ticks").replaceChildren(
    ...scale.ticks.map(([along, text]) => Object.assign(element("span", text), {style: `left: ${100 * along}%`})),
  );
}

// That of a station's own statistic on the map's scale, if it has one; the highest of several at one place.
function ownColour(site) {
  const {own, layers} = chosen.variable;
  const now = ownAt(site).filter((i) => own.step[i] === chosen.step);
  const values = now.map((i) => own.shown[chosen.quantity]?.[i]).filter(Number.isFinite);
  const {scale} = layers[chosen.quantity];
  return values.length ? scale.palette[shade(scale, Math.max(...values))] : null;
}

function drawStations() {
  const now = times.t[chosen.step];
  const present = sites.standing[chosen.level].filter((site) => sites.from[site] <= now && now <= sites.until[site]);
  const fill = (site) => (site === chosen.site ? "#D55E00" : measures(site) ? "white" : "black");
  map.stations.data = {
    site: present,
    x: present.map((site) => sites.x[site]),
    y: present.map((site) => sites.y[site]),
    fill: present.map((site) => ownColour(site) ?? fill(site)),
    line: present.map((site) => (ownColour(site) && site === chosen.site ? "#D55E00" : fill(site) === "white" ? "black" : "white")),
  };
}

function drawMap() {
  drawField();
  if (sites) drawStations();
  if (sites) series.now.location = times.at[chosen.step];
  describeMap(pointed);
}

// ---- A station's chart

let charted = {results: [], estimates: [], points: []};

function showAll(range, values, margin, share = 0.05) {
  const known = values.filter(Number.isFinite);
  const low = known.reduce((a, b) => Math.min(a, b), known[0] ?? 0);
  const high = known.reduce((a, b) => Math.max(a, b), low);
  const pad = share * (high - low) || margin;
  range.setv({start: low - pad, end: high + pad, reset_start: low - pad, reset_end: high + pad});
}

// A direction's interval that passes north is drawn in two pieces.
function pieces(at, lower, upper) {
  if (!(lower > upper)) return [{at, lower, upper}];
  return [{at, lower, upper: 360}, {at, lower: 0, upper}];
}

// What a chart shows: measured `results`, and `estimates` with their intervals.
function cellSeries(site) {
  const node = sites.node[site];
  const steps = [...times.titles.keys()].filter((step) => node >= 0 && !Number.isNaN(predicted("mean", step, node)));
  const estimates = steps.map((step) => {
    const [value, lower, upper] = ["mean", "lower", "upper"].map((quantity) => predicted(quantity, step, node));
    return {at: times.at[step], value, lower, upper};
  });
  return {results: resultsAt(site), estimates, words: "mean in the station's cell"};
}

function ownSeries(site) {
  const {step, official, mean, lower, upper} = chosen.variable.own;
  const known = (points) => points.filter((point) => Number.isFinite(point.value));
  const results = ownAt(site).map((i) => ({at: times.at[step[i]], value: official[i], kind: OFFICIAL}));
  const estimates = ownAt(site).map((i) => ({at: times.at[step[i]], value: mean[i], lower: lower[i], upper: upper[i]}));
  return {results: known(results), estimates: known(estimates), words: "with its gaps filled"};
}

function drawChart() {
  const {site, variable} = chosen;
  if (site === null) {
    const others = sites.standing[chosen.level].every(measures) ? "" : ` Black stations do not measure this variable${atThisDepth}.`;
    byId("station-heading").textContent = `${touching ? "Tap" : "Click"} a station to see its series.${others}`;
    return;
  }
  const {results, estimates, words} = ownAt(site).length ? ownSeries(site) : cellSeries(site);
  const bars = estimates.flatMap(({at, lower, upper}) => pieces(at, lower, upper));
  const marks = results.map((result) => ({...result, ...result.kind}));
  const columns = (rows, names) => Object.fromEntries(names.map((name) => [name, rows.map((row) => row[name])]));
  charted = {results, estimates, words, points: [...results, ...estimates]};
  series.results.data = columns(marks, ["at", "value", "marker", "colour", "size"]);
  series.means.data = columns(estimates, ["at", "value"]);
  series.intervals.data = columns(bars, ["at", "lower", "upper"]);
  series.threshold.setv({location: variable.threshold ?? 0, visible: variable.threshold !== null});
  const heights = [...charted.points.map((point) => point.value), ...bars.flatMap((bar) => [bar.lower, bar.upper])];
  showAll(series.chart.x_range, charted.points.map((point) => point.at), times.dated ? 864e5 : 1);
  showAll(series.chart.y_range, [...heights, ...variable.ends, variable.threshold], 1, 0.12);
  chartMoved = false;
  offerReset();
  const absent = measures(site) ? "" : " is not measured here";
  const place = [sites.name[site], depths[chosen.level]].filter(Boolean).join(", ");
  byId("station-heading").textContent = `Station ${place}: ${variable.title}${absent}`;
  byId("station").className = "open";
  series.chart.visible = true;
  drawKey();
  describeChart(null);
}

function drawKey() {
  const {interval, threshold} = chosen.variable;
  const entries = [...KINDS, OFFICIAL].filter((kind) => charted.results.some((result) => result.kind === kind));
  if (charted.estimates.length) {
    entries.push({sign: "●", colour: "#0072B2", words: charted.words});
    entries.push({sign: "▮", colour: "#a6cee4", words: `its ${interval}`});
  }
  if (threshold !== null) entries.push({sign: "╌", colour: "#C1121F", words: `threshold, ${amount(threshold)}`});
  entries.push({sign: "│", colour: "#555555", words: "the map's time"});
  if (times.forecasts) entries.push({sign: "■", colour: "#f3e3b8", words: "forecast"});
  const item = ({sign, colour, words}) => {
    const made = element("li", words);
    made.prepend(Object.assign(element("span", sign), {style: `color: ${colour}`}));
    return made;
  };
  byId("key").replaceChildren(...entries.map(item));
}

function timeText(at) {
  return times.dated ? new Date(at).toISOString().slice(0, 19).replace("T", " ").replace(/( 00:00)?:00$/, "") : `${at}`;
}

function describeChart(event) {
  const {chart} = series;
  if (!event || !inView(chart, event, REACH) || !charted.points.length) return tell(byId("chart"), event, []);
  const across = chart.inner_width / (chart.x_range.end - chart.x_range.start);
  const up = chart.inner_height / (chart.y_range.end - chart.y_range.start);
  const distance = (point) => Math.hypot((point.at - event.x) * across, (point.value - event.y) * up);
  const {at} = charted.points.reduce((a, b) => (distance(b) < distance(a) ? b : a));
  const step = times.at.indexOf(at);
  const rows = [["time", times.titles[step] ?? timeText(at)]];
  if (ownAt(chosen.site).length) return tell(byId("chart"), event, [...rows, ...ownRows(chosen.site, step)]);
  rows.push(...charted.results.filter((result) => result.at === at).map(resultRow));
  if (charted.estimates.some((estimate) => estimate.at === at)) rows.push(...predictionRows(step, sites.node[chosen.site]));
  tell(byId("chart"), event, rows);
}

function chooseStation(event) {
  const site = inView(view, event) ? siteAt(event) : null;
  if (site === null) return;
  chosen.site = site;
  drawStations();
  drawChart();
  byId("station").scrollIntoView({block: "nearest"});
}

// ---- The controls

function chooseVariable() {
  chosen.variable = variables[byId("variable").selectedIndex];
  const {layers} = chosen.variable;
  byId("quantity").replaceChildren(...Object.keys(layers).map((name) => new Option(layers[name].name, name)));
  byId("quantity").value = chosen.quantity in layers ? chosen.quantity : "mean";
  chooseQuantity();
  if (sites) drawChart();
}

function chooseQuantity() {
  chosen.quantity = byId("quantity").value;
  drawScale();
  drawMap();
}

function chooseDepth() {
  chosen.level = byId("depth").selectedIndex;
  if (chosen.site !== null) chosen.site = sites.standing[chosen.level][sites.station[chosen.site]];
  drawMap();
  if (sites) drawChart();
}

byId("variable").replaceChildren(...variables.map((variable) => new Option(variable.name)));
byId("variable").addEventListener("change", chooseVariable);
byId("quantity").addEventListener("change", chooseQuantity);
byId("depth").replaceChildren(...depths.map((words) => new Option(words.replace("depth ", ""))));
byId("depth").addEventListener("change", chooseDepth);
byId("how-deep").hidden = depths.length < 2;
byId("when").hidden = times.titles.length < 2;
Object.assign(byId("slider"), {max: times.titles.length - 1, value: 0});
byId("slider").addEventListener("input", () => {
  chosen.step = Number(byId("slider").value);
  drawMap();
});
onPointing(byId("map"), view, describeMap, chooseStation);
if (sites) onPointing(byId("chart"), series.chart, describeChart);
if (sites && touching) series.chart.toolbar.active_drag = null;
// A finger misses the toolbars' small buttons, and they would take the taps that are meant for points near them.
for (const plot of touching ? [view, series?.chart].filter(Boolean) : []) plot.toolbar_location = null;
series?.chart.on_event("rangesupdate", () => [(chartMoved = true), offerReset()]);
byId("reset").addEventListener("click", () => {
  setMoved(false);
  equalize();
  if (sites) drawChart();
});
view.on_event("rangesupdate", () => setMoved(true));
// That comes late. Meanwhile a longer tick may resize the frame, which must not undo the zoom.
for (const name of ["pinchstart", "wheel"]) view.on_event(name, () => (moved = true));
// The reset tool also reports a change of ranges, so the way home is taken after it.
view.on_event("reset", () => setTimeout(() => [setMoved(false), equalize()]));
for (const side of ["inner_width", "inner_height"]) {
  view.properties[side].change.connect(() => {
    equalize();
    if (map.tiles) setTimeout(equalize, 200); // tiles rescale the ranges once more when they are next painted
  });
}
setMoved(false);
equalize();
chooseVariable();
// Bokeh would not have run this script until every tile had come, so they are asked for only now.
if (map.tiles) view.renderers = [map.tiles, ...view.renderers];
