// Plays a stretch from a cursor. With the recording, its clock leads, and the notes follow it.
function playStretch(stretch, from, { recording, offset, withNotes, onFail }) {
  let audio = null;
  let zero = 0;

  function sound(cursor) {
    audio?.close();
    audio = new AudioContext();
    zero = audio.currentTime + (recording ? 0 : 0.1) - cursor;
    if (!withNotes) return;
    const output = audio.createDynamicsCompressor();
    output.connect(audio.destination);
    const timbre = audio.createPeriodicWave(new Float32Array(7), Float32Array.of(0, 1, 0.45, 0.2, 0.12, 0.06, 0.03));
    for (const [onset, end, pitch, velocity] of stretch.notes.filter(([onset]) => onset >= cursor)) {
      const string = new OscillatorNode(audio, { periodicWave: timbre, frequency: 440 * 2 ** ((pitch - 69) / 12) });
      const level = new GainNode(audio, { gain: 0 });
      const release = zero + Math.max(end, onset + 0.05);
      level.gain.setTargetAtTime(0.35 * (velocity / 127) ** 2, zero + onset, 0.002);
      level.gain.setTargetAtTime(0, zero + onset + 0.02, 2 ** ((55 - pitch) / 24));
      level.gain.setTargetAtTime(0, release, 0.04);
      string.connect(level).connect(output);
      string.start(zero + onset);
      string.stop(release + 0.3);
    }
  }

  const hush = () => { audio?.close(); audio = null; };
  if (recording) {
    Object.assign(recording, { onplaying: () => sound(recording.currentTime - offset), onwaiting: hush, currentTime: offset + from });
    recording.play().catch((error) => error.name === "AbortError" || onFail());
  } else {
    sound(from);
  }
  return {
    now() {
      if (!recording) return audio.currentTime - zero;
      if (recording.ended) return Infinity;
      const cursor = recording.currentTime - offset;
      // Either clock may start late or stall.
      if (audio?.currentTime > 0.3 && Math.abs(audio.currentTime - zero - cursor) > 0.06) sound(cursor);
      return cursor;
    },
    stop() {
      hush();
      if (recording) Object.assign(recording, { onplaying: null, onwaiting: null }).pause();
    },
  };
}
