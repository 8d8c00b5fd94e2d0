// What embedding.py has packed. The scripts of this folder are joined into one module.

const data = JSON.parse(document.getElementById("data").textContent);
const MISSING = -32768;

async function unpacked(text, ArrayType) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = letters.charCodeAt(at);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new ArrayType(await new Response(stream).arrayBuffer());
}

function addUp(steps) {
  for (let at = 1; at < steps.length; at++) steps[at] += steps[at - 1];
  return steps;
}

/** The number of leading entries of a sorted array that are below `value`. */
function countBelow(sorted, value) {
  let low = 0, high = sorted.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

async function loadBeats() {
  const beats = { samples: addUp(await unpacked(data.beats.steps, Float64Array)) };
  for (const key of ["group", "model", "byGroup", "byBeat"]) {
    beats[key] = await unpacked(data.beats[key], Uint8Array);
  }
  beats.times = beats.samples.map((sample) => sample / data.fs);
  return beats;
}

class Signal {
  static async load() {
    return new Signal(await unpacked(data.signal.values, Int16Array));
  }

  constructor(steps) {
    this.fs = data.signal.fs;
    this.held = []; // In seconds, with excerpts that touch joined.
    let at = 0;
    this.excerpts = data.signal.excerpts.map(([first, end]) => {
      const last = this.held.at(-1);
      if (last && last[1] === first / this.fs) last[1] = end / this.fs;
      else this.held.push([first / this.fs, end / this.fs]);
      const leads = data.signal.leads.map(() => addUp(steps.subarray(at, (at += end - first))));
      return { first, end, leads };
    });
  }

  /** In mV, with NaN for what is missing or not in this page. */
  read(lead, startS, lengthS) {
    const start = Math.round(startS * this.fs);
    const values = new Float32Array(Math.round(lengthS * this.fs)).fill(NaN);
    for (const { first, end, leads } of this.excerpts) {
      for (let at = Math.max(first, start); at < Math.min(end, start + values.length); at++) {
        const value = leads[lead][at - first];
        if (value !== MISSING) values[at - start] = value * data.signal.stepMv;
      }
    }
    return values;
  }

  holds(startS, endS) {
    const [from, to] = [Math.max(0, startS) + 0.02, Math.min(data.durationS, endS) - 0.02];
    return this.held.some(([first, end]) => first <= from && to <= end);
  }

  /** The start of a whole row that this page holds: the nearest, or the next in a direction. */
  nearestRow(startS, direction = 0, currentS = 0) {
    const starts = this.held
      .filter(([first, end]) => end - first >= data.rowS - 0.02)
      .map(([first, end]) => Math.max(first, Math.min(startS, end - data.rowS)))
      .filter((start) => !direction || direction * (start - currentS) > 0.5);
    starts.sort((one, other) => Math.abs(one - startS) - Math.abs(other - startS));
    return starts[0] ?? currentS;
  }
}
