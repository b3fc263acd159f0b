(() => {
  const PEDAL_BAND = 20;
  const colour = (name) => getComputedStyle(document.body).getPropertyValue(name);
  let stopPlaying = () => {};

  function draw(canvas, roll, cursor) {
    const pen = canvas.getContext("2d");
    const pitches = roll.notes.map((note) => note[2]);
    const top = Math.max(72, ...pitches) + 2;
    const row = (canvas.height - PEDAL_BAND) / (top - Math.min(48, ...pitches) + 2);
    const scale = canvas.width / roll.length;
    const [sure, doubtful] = [colour("--blue"), colour("--red")];
    pen.clearRect(0, 0, canvas.width, canvas.height);
    pen.fillStyle = colour("--faint");
    for (const [down, up] of roll.pedals) pen.fillRect((down - roll.start) * scale, canvas.height - 12, (up - down) * scale, 12);
    pen.fillRect((cursor - roll.start) * scale, 0, 2, canvas.height);
    for (const [onset, offset, pitch, , confidence] of roll.notes) {
      pen.fillStyle = confidence < 0.6 ? doubtful : sure;
      pen.fillRect((onset - roll.start) * scale, (top - pitch) * row, Math.max(3, (offset - onset) * scale - 1), Math.max(2, row - 1));
    }
  }

  function addCard(piece) {
    const card = add(document.getElementById("rolls"), "div", "card");
    const controls = add(card, "div", "controls");
    add(controls, "h3", "", piece.id);
    const heard = add(controls, "select");
    heard.setAttribute("aria-label", "What to hear");
    for (const name of piece.audio ? ["Both", "Recording", "Transcription"] : ["Transcription"]) add(heard, "option", "", name);
    const button = add(controls, "button", "", "Play");
    const scores = [["estimated F1", piece.estimated_f1], ["agreement", piece.agreement_f1], ["solo piano", piece.piano_solo_score]];
    const facts = add(card, "p", "faint");
    addLinks(facts, piece.midi_path, piece.page);
    facts.append([...scores.filter(([, value]) => value !== null).map(([name, value]) => `${name} ${value.toFixed(2)}`), ...piece.flags].join(", "));
    const canvas = Object.assign(add(card, "canvas"), { width: 1100, height: 280 });
    const jumps = add(card, "div", "jumps");
    const notice = add(card, "p", "faint", piece.audio ? "" : "The recording cannot be played from here. Keep it with --audio_dir.");
    const recording = piece.audio && Object.assign(add(card, "audio"), { preload: "none", src: piece.audio });
    let [stretch, cursor, player] = [null, 0, null];

    function stop() {
      player?.stop();
      [player, button.textContent] = [null, "Play"];
    }

    function onFail() {
      notice.textContent = "The recording cannot be reached, or this browser cannot play its format.";
      heard.replaceChildren(new Option("Transcription"));
      play();
    }

    function play() {
      stopPlaying();
      const options = { recording: heard.value !== "Transcription" && recording, offset: piece.start_s, withNotes: heard.value !== "Recording", onFail };
      const own = (player = playStretch(stretch, cursor, options));
      [stopPlaying, button.textContent] = [stop, "Stop"];
      (function follow() {
        if (player !== own) return;
        cursor = Math.max(stretch.start, own.now());
        if (cursor > stretch.start + stretch.length) { stop(); cursor = stretch.at; }
        draw(canvas, stretch, cursor);
        requestAnimationFrame(follow);
      })();
    }

    function moveTo(chosen, time) {
      [stretch, cursor] = [chosen, time];
      piece.stretches.forEach((each, index) => jumps.children[index].setAttribute("aria-pressed", each === chosen));
      draw(canvas, stretch, cursor);
      if (player) play();
    }

    for (const each of piece.stretches) add(jumps, "button", "", `${clock(each.at)} ${each.why}`).onclick = () => moveTo(each, each.at);
    canvas.onclick = (event) => moveTo(stretch, stretch.start + (stretch.length * event.offsetX) / canvas.clientWidth);
    heard.onchange = () => player && play();
    button.onclick = () => (player ? stop() : play());
    moveTo(piece.stretches[0], piece.stretches[0].start);
  }

  data.rolls.forEach(addCard);
})();
