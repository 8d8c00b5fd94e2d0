// Strips on an ECG grid, as SVG in millimetres.

const MM_PER_S = 25, PULSE_MM = 8, PULSE_HEIGHT_MM = 10, LABELS_MM = 5, FOOT_MM = 4;
const LOWEST_LANE_MM = 15, HIGHEST_LANE_MM = 75;
const OVERLAY_S = [-0.45, 0.55], OVERLAY_ZOOM = 2;
let mmPerMv = 10;

function shape(parent, name, attributes, text) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  if (text !== undefined) element.textContent = text;
  parent?.append(element);
  return element;
}

/** As phrases.py writes it. */
function moment(seconds) {
  const whole = Math.floor((data.clockS ?? 0) + seconds + 1e-6), two = (n) => `${n}`.padStart(2, "0");
  const hours = Math.floor(whole / 3600), rest = `${two(Math.floor(whole / 60) % 60)}:${two(whole % 60)}`;
  if (data.clockS === null) return `${hours}:${rest}`;
  return `${two(hours % 24)}:${rest}${hours < 24 ? "" : ` (day ${Math.floor(hours / 24) + 1})`}`;
}

function sheet(width, height, description) {
  const size = { width: `${width}mm`, height: `${height}mm`, viewBox: `0 0 ${width} ${height}` };
  return shape(null, "svg", { ...size, role: "img", "aria-label": description });
}

function drawGrid(svg, left, top, width, height, mmPerS = MM_PER_S) {
  const stretch = mmPerS / MM_PER_S;
  for (const [name, step] of [["fine", 1], ["bold", 5]]) {
    let d = "";
    for (let x = 0; x <= width + 1e-6; x += step * stretch) d += `M${left + x} ${top}v${height}`;
    for (let y = 0; y <= height; y += step) d += `M${left} ${top + y}h${width}`;
    shape(svg, "path", { class: name, d });
  }
}

/** Each lead gets the height that it needs, in whole large squares, and room for the 1 mV pulse. */
function lanesFor(traces) {
  let top = LABELS_MM;
  return traces.map((values) => {
    const known = values.filter(Number.isFinite).sort(), usual = known[known.length >> 1] ?? 0;
    const above = Math.max(11, mmPerMv * ((known.at(-1) ?? 0) - usual) + 1);
    const below = Math.max(2, mmPerMv * (usual - (known[0] ?? 0)) + 1);
    const height = Math.min(HIGHEST_LANE_MM, Math.max(LOWEST_LANE_MM, 5 * Math.ceil((above + below) / 5)));
    const zero = top + Math.max(11, Math.round((height * above) / (above + below)));
    const lane = { top, bottom: top + height, zero, usual };
    top += height;
    return lane;
  });
}

function tracePath(values, lane, left, mmPerSample) {
  let d = "", pen = "M";
  values.forEach((value, at) => {
    if (Number.isNaN(value)) return void (pen = "M");
    const y = Math.min(lane.bottom, Math.max(lane.top, lane.zero - mmPerMv * (value - lane.usual)));
    d += `${pen}${(left + at * mmPerSample).toFixed(2)} ${y.toFixed(2)}`;
    pen = "L";
  });
  return d;
}

class Strips {
  constructor(signal, beats, edits) {
    Object.assign(this, { signal, beats, edits });
    this.chosenBeat = null;
  }

  /** Returns the lanes, so that an overlay can stand level with the strip. */
  draw(holder, startS, lengthS, { marked, leads = data.leadsShown, limits = [] } = {}) {
    const traces = leads.map((lead) => this.signal.read(lead, startS, lengthS));
    const lanes = lanesFor(traces), bottom = lanes.at(-1).bottom, width = lengthS * MM_PER_S;
    const svg = sheet(PULSE_MM + width, bottom + FOOT_MM, `ECG from ${moment(startS)}`);
    const x = (seconds) => PULSE_MM + MM_PER_S * Math.min(lengthS, Math.max(0, seconds - startS));
    const shade = (name, [from, to]) => {
      const box = { x: x(from), y: LABELS_MM, width: x(to) - x(from), height: bottom - LABELS_MM };
      if (box.width > 0) shape(svg, "rect", { class: name, ...box });
      return box.width;
    };
    drawGrid(svg, PULSE_MM, LABELS_MM, width, bottom - LABELS_MM);
    let isNoise = false;
    for (const span of data.unreadable) {
      if (shade("unreadable", span) > 20) shape(svg, "text", { class: "note", x: x(span[0]) + 1, y: 3.6 }, "unreadable");
      isNoise ||= span[0] === Math.round(1000 * marked?.[0]) / 1000;
    }
    if (marked && !isNoise && x(marked[1]) - x(marked[0]) < width - 0.1) shade("marked", marked);
    for (const time of limits) shape(svg, "path", { class: "limit", d: `M${x(time)} ${LABELS_MM}V${lanes[0].bottom}` });
    const pulse = Math.min(mmPerMv, PULSE_HEIGHT_MM), ofPulse = pulse < mmPerMv ? `, pulse ${pulse / mmPerMv} mV` : "";
    lanes.forEach((lane, row) => {
      shape(svg, "path", { class: "trace", d: `M0.2 ${lane.zero}h1.3v${-pulse}h5v${pulse}h1.3` });
      shape(svg, "path", { class: "trace", d: tracePath(traces[row], lane, PULSE_MM, MM_PER_S / this.signal.fs) });
      shape(svg, "text", { class: "lead", x: PULSE_MM + 1, y: lane.top + 3.5 }, data.signal.leads[leads[row]]);
    });
    const foot = { class: "note", y: bottom + 3 };
    shape(svg, "text", { ...foot, x: PULSE_MM }, moment(startS));
    shape(svg, "text", { ...foot, x: PULSE_MM + width, "text-anchor": "end" }, `25 mm/s, ${mmPerMv} mm/mV${ofPulse}`);
    this.drawBeats(svg, startS, startS + lengthS, x, bottom);
    holder.replaceChildren(svg);
    return lanes;
  }

  drawBeats(svg, startS, endS, x, bottom) {
    const { times } = this.beats, first = countBelow(times, startS);
    for (let row = first; times[row] < endS; row++) {
      const beat = shape(svg, "g", { "data-beat": row }), gap = times[row] - times[row - 1];
      shape(beat, "rect", { x: x(times[row]) - 3, y: 0.2, width: 6, height: bottom - 0.2 });
      shape(beat, "text", { x: x(times[row]), y: 3.8 });
      this.paint(beat);
      const isBroken = data.unreadable.some(([from, to]) => from < times[row] && to > times[row - 1]);
      if (row > first && gap > 0.33 && !isBroken) {
        const place = { x: x(times[row] - gap / 2), y: 3.6, "text-anchor": "middle" };
        shape(svg, "text", { class: "note", ...place }, Math.round(1000 * gap));
      }
    }
  }

  paint(beat) {
    const row = Number(beat.dataset.beat), label = data.labels[this.edits.label(row)];
    const states = `${this.edits.isByPerson(row) ? " by-person" : ""}${row === this.chosenBeat ? " chosen" : ""}`;
    beat.setAttribute("class", `beat is-${label}${states}`);
    beat.lastChild.textContent = label;
  }

  repaint() {
    for (const beat of document.querySelectorAll("[data-beat]")) this.paint(beat);
  }

  /** The beats of `rows` on top of each other, at twice the speed, with `bold` in black. */
  drawOverlay(holder, rows, bold, lanes) {
    const lengthS = OVERLAY_S[1] - OVERLAY_S[0], mmPerS = OVERLAY_ZOOM * MM_PER_S, bottom = lanes.at(-1).bottom;
    const svg = sheet(lengthS * mmPerS, bottom + FOOT_MM, `${rows.length} beats of the group, overlaid`);
    drawGrid(svg, 0, LABELS_MM, lengthS * mmPerS, bottom - LABELS_MM, mmPerS);
    for (const row of [...rows.filter((other) => other !== bold), bold]) {
      data.leadsShown.forEach((lead, place) => {
        const values = this.signal.read(lead, this.beats.times[row] + OVERLAY_S[0], lengthS);
        const known = values.filter(Number.isFinite).sort();
        const lane = { ...lanes[place], usual: known[known.length >> 1] };
        shape(svg, "path", { class: row === bold ? "trace" : "other", d: tracePath(values, lane, 0, mmPerS / this.signal.fs) });
      });
    }
    shape(svg, "text", { class: "note", x: 0, y: 3.6 }, `${rows.length} overlaid`);
    shape(svg, "text", { class: "note", x: 0, y: bottom + 3 }, `${mmPerS} mm/s`);
    holder.replaceChildren(svg);
  }
}
