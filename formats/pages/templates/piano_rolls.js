(() => {
  const PEDAL_BAND = 20;
  const colour = (name) => getComputedStyle(document.body).getPropertyValue(name);
  let playing = null;

  function draw(canvas, roll, now) {
    const pen = canvas.getContext("2d");
    const pitches = roll.notes.map((note) => note[2]);
    const top = Math.max(72, ...pitches) + 2;
    const row = (canvas.height - PEDAL_BAND) / (top - Math.min(48, ...pitches) + 2);
    const scale = canvas.width / roll.length;
    const [sure, doubtful] = [colour("--blue"), colour("--red")];
    pen.clearRect(0, 0, canvas.width, canvas.height);
    pen.fillStyle = colour("--faint");
    for (const [down, up] of roll.pedals) pen.fillRect(down * scale, canvas.height - 12, (up - down) * scale, 12);
    if (now !== undefined) pen.fillRect(now * scale, 0, 2, canvas.height);
    for (const [onset, offset, pitch, , confidence] of roll.notes) {
      pen.fillStyle = confidence < 0.6 ? doubtful : sure;
      pen.fillRect(onset * scale, (top - pitch) * row, Math.max(3, (offset - onset) * scale - 1), Math.max(2, row - 1));
    }
  }

  function sound(audio, notes, start) {
    const output = audio.createDynamicsCompressor();
    output.connect(audio.destination);
    const timbre = audio.createPeriodicWave(new Float32Array(7), Float32Array.of(0, 1, 0.45, 0.2, 0.12, 0.06, 0.03));
    for (const [onset, offset, pitch, velocity] of notes.filter(([onset]) => onset >= 0)) {
      const string = new OscillatorNode(audio, { periodicWave: timbre, frequency: 440 * 2 ** ((pitch - 69) / 12) });
      const level = new GainNode(audio, { gain: 0 });
      const release = start + Math.max(offset, onset + 0.05);
      level.gain.setTargetAtTime(0.35 * (velocity / 127) ** 2, start + onset, 0.002);
      level.gain.setTargetAtTime(0, start + onset + 0.02, 2 ** ((55 - pitch) / 24));
      level.gain.setTargetAtTime(0, release, 0.04);
      string.connect(level).connect(output);
      string.start(start + onset);
      string.stop(release + 0.3);
    }
  }

  function stop() {
    playing?.audio.close();
    playing?.reset();
    playing = null;
  }

  function play(roll, canvas, button) {
    const audio = new AudioContext();
    const start = audio.currentTime + 0.15;
    sound(audio, roll.notes, start);
    button.textContent = "Stop";
    playing = { audio, roll, reset() { button.textContent = "Play"; draw(canvas, roll); } };
    (function follow() {
      if (playing?.audio !== audio) return;
      if (audio.currentTime - start > roll.length) return stop();
      draw(canvas, roll, audio.currentTime - start);
      requestAnimationFrame(follow);
    })();
  }

  for (const roll of data.rolls) {
    const card = add(document.getElementById("rolls"), "div", "card");
    const controls = add(card, "div", "controls");
    add(controls, "h3", "", roll.id);
    const button = add(controls, "button", "", "Play");
    const facts = [`from ${clock(roll.start)}`, `solo piano ${roll.piano_solo_score.toFixed(2)}`, ...roll.flags];
    if (roll.estimated_f1 !== null) facts.splice(1, 0, `estimated F1 ${roll.estimated_f1.toFixed(2)}`);
    add(card, "p", "faint", facts.join(", "));
    const canvas = Object.assign(add(card, "canvas"), { width: 1100, height: 280 });
    draw(canvas, roll);
    button.onclick = () => {
      const wasPlaying = playing?.roll === roll;
      stop();
      if (!wasPlaying) play(roll, canvas, button);
    };
  }
})();
