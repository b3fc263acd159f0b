// Plays notes through a simple synthesiser, a recording, or both. With a recording, its clock leads.
const LOOK_AHEAD_S = 0.4;
let sharedAudioContext = null;

class Playback {
  // `from` is in the transcription's time, which is `offset` seconds behind the `recording` element's.
  constructor(from, { notes, recording, offset, onFail }) {
    Object.assign(this, { from, notes, recording, offset, output: null });
    if (notes) {
      this.context = sharedAudioContext ??= new AudioContext();
      this.context.resume();
      this.timbre = this.context.createPeriodicWave(new Float32Array(7), Float32Array.of(0, 1, 0.45, 0.2, 0.12, 0.06, 0.03));
    }
    if (recording) {
      recording.onplaying = () => this.startNotes(this.now());
      recording.onwaiting = () => this.stopNotes();
      recording.onerror = onFail;
      recording.currentTime = offset + from;
      recording.play().catch((error) => error.name === "AbortError" || this.isStopped || onFail());
    } else {
      this.startNotes(from - 0.05);
    }
    this.timer = setInterval(() => this.schedule(), 50);
  }

  now() {
    if (!this.recording) return Math.max(this.from, this.context.currentTime - this.zero);
    return this.recording.ended ? Infinity : this.recording.currentTime - this.offset;
  }

  startNotes(time) {
    if (!this.notes) return;
    this.stopNotes();
    this.output = new GainNode(this.context);
    this.output.connect(this.context.createDynamicsCompressor()).connect(this.context.destination);
    this.zero = this.context.currentTime - time;
    this.next = firstIndex(this.notes, (note) => note.latestEnd > time);
    this.schedule();
  }

  stopNotes() {
    const output = this.output;
    this.output = null;
    if (!output) return;
    output.gain.setTargetAtTime(0, this.context.currentTime, 0.01);
    setTimeout(() => output.disconnect(), 100);
  }

  // Only the next few notes are given to Web Audio, so the length of the piece does not matter.
  schedule() {
    if (!this.output) return;
    const time = this.recording ? this.now() : this.context.currentTime - this.zero;
    if (time === Infinity) return;
    // Either clock may start late or stall.
    if (Math.abs(this.context.currentTime - this.zero - time) > 0.03) this.zero = this.context.currentTime - time;
    for (; this.notes[this.next]?.onset < time + LOOK_AHEAD_S; this.next++) {
      if (this.notes[this.next].soundEnd > time) this.strike(this.notes[this.next], time);
    }
  }

  strike({ onset, soundEnd, pitch, velocity }, time) {
    const decay = 2 ** ((55 - pitch) / 24);
    // A note that began before the cursor starts as quiet as it would have become.
    const late = Math.max(0, time - onset);
    const start = Math.max(0, this.zero + onset + late);
    const release = Math.min(Math.max(this.zero + soundEnd, start + 0.05), start + 6 * decay);
    const tone = new OscillatorNode(this.context, { periodicWave: this.timbre, frequency: 440 * 2 ** ((pitch - 69) / 12) });
    const level = new GainNode(this.context, { gain: 0 });
    level.gain.setTargetAtTime(0.35 * (velocity / 127) ** 2 * Math.exp(-late / decay), start, 0.002);
    level.gain.setTargetAtTime(0, start + 0.02, decay);
    level.gain.setTargetAtTime(0, release, 0.04);
    tone.connect(level).connect(this.output);
    tone.onended = () => level.disconnect();
    tone.start(start);
    tone.stop(release + 0.3);
  }

  stop() {
    this.isStopped = true;
    clearInterval(this.timer);
    this.stopNotes();
    if (this.recording) Object.assign(this.recording, { onplaying: null, onwaiting: null, onerror: null }).pause();
  }
}
