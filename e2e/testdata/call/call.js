// One end of a video call. The two ends exchange their descriptions through the test's server.

const pause = (milliseconds) => new Promise((done) => setTimeout(done, milliseconds));

const put = (name, value) => fetch(`/mail/${name}`, { method: "PUT", body: JSON.stringify(value) });

async function get(name) {
  for (;;) {
    const response = await fetch(`/mail/${name}`, { cache: "no-store" });
    if (response.ok) return response.json();
    await pause(100);
  }
}

async function describe(call, name) {
  await call.setLocalDescription();
  while (call.iceGatheringState !== "complete") await pause(50);
  await put(name, call.localDescription);
}

async function send(call) {
  const media = await navigator.mediaDevices.getUserMedia({ video: true, audio: true });
  call.addTrack(media.getAudioTracks()[0], media);
  const video = call.addTransceiver(media.getVideoTracks()[0], { streams: [media], sendEncodings: [{ maxBitrate: 2.5e6 }] });
  await describe(call, "offer");
  await call.setRemoteDescription(await get("answer"));
  await video.sender.setParameters({ ...video.sender.getParameters(), degradationPreference: "maintain-resolution" });
}

async function receive(call) {
  await call.setRemoteDescription(await get("offer"));
  await describe(call, "answer");
  for (;;) {
    for (const row of (await call.getStats()).values()) {
      if (row.type === "inbound-rtp" && row.kind === "video") await put("stats", row);
    }
    await pause(250);
  }
}

// The connection is kept in a global, or the sender's would be collected once send has returned.
globalThis.call = new RTCPeerConnection();
await (location.hash === "#sender" ? send : receive)(globalThis.call);
