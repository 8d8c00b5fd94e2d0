// The labels that a reviewer sets, on top of those that the page was made with.
// A label is its place in `data.labels`. 0 is none, and as an edit it goes back to the model's.

class Edits {
  constructor(beats) {
    this.beats = beats;
    this.key = `ecgflow ${data.header.recording_id} ${data.header.beats_id} ${data.groupsId}`;
    this.history = [];
    this.isKept = true;
    this.restore();
  }

  restore() {
    this.state = { groups: {}, beats: {}, isSaved: false };
    try {
      const kept = JSON.parse(localStorage.getItem(this.key));
      if (kept?.groups && kept?.beats) this.state = kept;
    } catch {
      this.isKept = false;
    }
  }

  keep() {
    try {
      localStorage.setItem(this.key, JSON.stringify(this.state));
      this.isKept = true;
    } catch {
      this.isKept = false;
    }
  }

  byGroup(row) {
    return this.state.groups[this.beats.group[row]] ?? this.beats.byGroup[row];
  }

  byBeat(row) {
    return this.state.beats[row] ?? this.beats.byBeat[row];
  }

  label(row) {
    return this.byBeat(row) || this.byGroup(row) || this.beats.model[row];
  }

  isByPerson(row) {
    return Boolean(this.byBeat(row) || this.byGroup(row));
  }

  /** `kind` is "groups" or "beats". */
  set(kind, number, label) {
    this.replace({ ...this.state, [kind]: { ...this.state[kind], [number]: label } });
  }

  discard() {
    this.replace({ groups: {}, beats: {} });
  }

  undo() {
    if (this.history.length) this.replace(this.history.pop(), false);
  }

  replace(state, canBeUndone = true) {
    if (canBeUndone) this.history.push(this.state);
    this.state = { ...state, isSaved: false };
    this.keep();
  }

  /** The beats of each label, and how many differ from what the page was made with. */
  tally() {
    const { model, byGroup, byBeat } = this.beats, counts = data.labels.map(() => 0);
    let relabelled = 0, edited = 0;
    for (let row = 0; row < model.length; row++) {
      counts[this.label(row)]++;
      relabelled += this.label(row) !== (byBeat[row] || byGroup[row] || model[row]);
      edited += this.byGroup(row) !== byGroup[row] || this.byBeat(row) !== byBeat[row];
    }
    return { counts, relabelled, edited };
  }

  /** What corrections.py reads. It has the earlier corrections too. */
  asFile() {
    const file = { ...data.header, by_group: {}, by_beat: {} };
    this.beats.samples.forEach((sample, row) => {
      for (const [key, label] of [["by_group", this.byGroup(row)], ["by_beat", this.byBeat(row)]]) {
        if (label) (file[key][data.labels[label]] ??= []).push(sample);
      }
    });
    return JSON.stringify(file);
  }

  save() {
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([this.asFile()], { type: "application/json" }));
    link.download = `${data.header.recording.replace(/[\\/:*?"<>|]/g, "_")}.corrections.json`;
    link.click();
    this.state.isSaved = true;
    this.keep();
    return link.download;
  }
}
