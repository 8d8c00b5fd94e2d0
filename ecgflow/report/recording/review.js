// The groups of like beats, and the mouse and keys that label them.

const byId = (id) => document.getElementById(id);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const MOST_OVERLAID = 40;

class Review {
  constructor(strips) {
    Object.assign(this, { strips, beats: strips.beats, edits: strips.edits });
    this.chosenGroup = null;
    this.groups = data.members.map((members, number) => this.addGroup(members, number));
    document.addEventListener("click", (event) => this.onClick(event));
    document.addEventListener("keydown", (event) => this.onKey(event));
    byId("undo").onclick = () => this.after(() => this.edits.undo());
    byId("discard").onclick = () => this.after(() => this.edits.discard());
    byId("save").onclick = () => this.after(() => (this.savedAs = this.edits.save()));
    // Another tab may have the same page open.
    addEventListener("storage", () => this.after(() => this.edits.restore()));
    addEventListener("beforeunload", (event) => {
      if (!this.edits.isKept && !this.edits.state.isSaved && this.edits.history.length) event.preventDefault();
    });
    this.refresh();
  }

  addGroup(members, number) {
    const element = byId("group").content.firstElementChild.cloneNode(true), rows = [];
    this.beats.group.forEach((own, row) => own === number && rows.push(row));
    const isHeld = (row) => this.strips.signal.holds(...this.spanOf(row));
    const others = rows.filter((row) => !members.includes(row) && isHeld(row));
    const step = Math.ceil(others.length / (MOST_OVERLAID - members.length));
    const overlaid = [...members, ...others.filter((_, at) => at % step === 0)];
    const group = { element, size: rows.length, overlaid, steps: [...members, ...others], at: 0 };
    element.dataset.group = number;
    element.querySelector(".name").textContent = `Group ${number}`;
    element.addEventListener("focus", () => this.chosenGroup === number || this.choose(number, null));
    byId("groups").append(element);
    this.drawGroup(group);
    return group;
  }

  spanOf(row) {
    const start = Math.max(0, Math.min(this.beats.times[row] - data.reviewS / 2, data.durationS - data.reviewS));
    return [start, start + data.reviewS];
  }

  drawGroup({ element, overlaid, steps, at }) {
    const row = steps[at], time = this.beats.times[row], marked = [time - 0.2, time + 0.3];
    const lanes = this.strips.draw(element.querySelector(".exemplar"), this.spanOf(row)[0], data.reviewS, { marked });
    this.strips.drawOverlay(element.querySelector(".overlay"), overlaid, row, lanes);
    const which = at ? `${at + 1} of ${steps.length.toLocaleString("en")}` : "Exemplar";
    element.querySelector(".member").textContent = `${which}, ${moment(time)}`;
  }

  /** A beat, if one is given, goes before the group. */
  choose(group, beat) {
    this.chosenGroup = group;
    this.strips.chosenBeat = beat;
    this.refresh();
  }

  goTo(number) {
    const { element } = this.groups[Math.max(0, Math.min(this.groups.length - 1, number))];
    this.choose(Number(element.dataset.group), null);
    element.focus({ preventScroll: true });
    element.scrollIntoView({ block: "nearest" });
  }

  /** Back at the exemplar, a label is again for the whole group. */
  step(number, direction) {
    const group = this.groups[number];
    group.at = (group.at + direction + group.steps.length) % group.steps.length;
    this.drawGroup(group);
    this.choose(number, group.at ? group.steps[group.at] : null);
  }

  labelOfGroup(number) {
    const row = data.members[number][0];
    return this.edits.byGroup(row) || this.beats.model[row];
  }

  labelChosen(label) {
    const beat = this.strips.chosenBeat;
    if (beat !== null) this.edits.set("beats", beat, label);
    else if (this.chosenGroup !== null) this.edits.set("groups", this.chosenGroup, label);
    this.refresh();
  }

  onClick({ target, detail }) {
    const within = target.closest(".group"), group = within ? Number(within.dataset.group) : null;
    const button = target.closest("button"), { label, step } = button?.dataset ?? {}, beat = target.closest("[data-beat]");
    if (beat) this.choose(group, Number(beat.dataset.beat));
    else if (step) this.step(group, Number(step));
    else if (within && !(button && group === this.chosenGroup)) this.choose(group, null);
    if (label !== undefined) this.labelChosen(data.labels.indexOf(label));
    // Or Enter would press it again. A button that was reached by key keeps the focus.
    if (detail) button?.blur();
  }

  onKey(event) {
    const { key } = event, group = this.chosenGroup, beat = this.strips.chosenBeat;
    const isUndo = key.toLowerCase() === (event.ctrlKey || event.metaKey ? "z" : "u");
    const label = key === "0" ? 0 : data.labels.indexOf(key.toUpperCase());
    if (isUndo) this.after(() => this.edits.undo());
    else if (event.target.closest("select") || event.ctrlKey || event.metaKey || event.altKey || (group === null && beat === null)) return;
    else if (key === "Escape") this.choose(null, null);
    else if (label >= 0) this.labelChosen(label);
    else if (key === "Enter" && !event.target.closest("button, a, summary")) {
      this.labelChosen(beat === null ? this.labelOfGroup(group) : this.edits.label(beat));
      if (beat === null) this.goTo(group + 1);
    } else if (group === null) return;
    else if (key === "ArrowDown" || key === "ArrowUp") this.goTo(group + (key === "ArrowDown" ? 1 : -1));
    else if (key === "ArrowRight" || key === "ArrowLeft") this.step(group, key === "ArrowRight" ? 1 : -1);
    else return;
    event.preventDefault();
  }

  after(action) {
    action();
    this.refresh();
  }

  refresh() {
    const press = (parent, label) => {
      for (const button of parent.querySelectorAll("[data-label]")) {
        button.setAttribute("aria-pressed", Boolean(label) && button.dataset.label === data.labels[label]);
      }
    };
    this.groups.forEach(({ element, size }, number) => {
      const row = data.members[number][0], label = this.labelOfGroup(number), model = this.beats.model[row];
      const state = !this.edits.byGroup(row) ? "not reviewed" : label === model ? "confirmed" : `changed to ${data.labels[label]}`;
      const beat = number === this.chosenGroup ? this.strips.chosenBeat : null;
      const facts = `${counted(size, "beat")}, ${data.labels[model]} by the model, ${state}`;
      element.querySelector(".facts").textContent = beat === null ? facts : "A label is now for the chosen beat alone.";
      element.classList.toggle("chosen", number === this.chosenGroup);
      press(element, beat === null ? label : this.edits.label(beat));
    });
    const beat = this.strips.chosenBeat, group = this.chosenGroup, isChosen = beat !== null || group !== null;
    byId("selection").textContent =
      beat !== null ? `One beat, at ${moment(this.beats.times[beat])}:` : isChosen ? `All of group ${group}:` : "";
    byId("toolbar").querySelector(".choices").hidden = !isChosen;
    press(byId("toolbar"), beat !== null ? this.edits.label(beat) : isChosen && this.labelOfGroup(group));
    this.refreshTally(isChosen);
    this.strips.repaint();
  }

  refreshTally(isChosen) {
    const { counts, relabelled, edited } = this.edits.tally(), { isKept, state, history } = this.edits;
    const parts = counts.map((count, label) => count && `${data.labels[label]} ${count.toLocaleString("en")}`);
    byId("counts").textContent = parts.filter(Boolean).join(" · ");
    const unsaved = isKept ? "Not saved to a file yet" : "This browser cannot keep your work: save it before you leave";
    const saved = this.savedAs ? `Saved as ${this.savedAs}` : "Saved, and not yet applied";
    byId("status").textContent = !edited ? "" : state.isSaved ? saved : unsaved;
    byId("save").disabled = byId("discard").disabled = !edited;
    byId("undo").disabled = !history.length;
    byId("stale").hidden = !relabelled;
    byId("toolbar").hidden = !(isChosen || edited || history.length);
  }
}
