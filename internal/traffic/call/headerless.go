package call

const (
	// largestVoicePacket holds 60 ms of speech, with room for its encryption.
	largestVoicePacket = 300
	// voiceShare is the one part in so many of a call's packets that are sound, at the least.
	voiceShare = 4
	// longestSample is nearly always enough for random bytes to show each value of their top three bits.
	longestSample = 64
	// everyTopValue has a bit for each of those values.
	everyTopValue = 0xff
)

// headerless finds a call whose packets are encrypted whole, RTP header and all, as some of Telegram's are.
// Such a flow checks its way with ICE, starts its other packets with random bytes, and has many the size of
// a voice's. The other users of ICE, such as data channels and mesh VPNs, start theirs with a fixed header.
type headerless struct {
	usesICE bool
	// These describe the sample, the packets since the last verdict.
	packets, voiceSized uint8
	// topValues has a bit for each value that the top three bits of a first byte have had.
	topValues uint8
}

// observe reports whether the packet completes a sample that shows a call.
func (h *headerless) observe(p payload) bool {
	if _, isSTUN := p.stunType(); isSTUN {
		h.usesICE = h.usesICE || p.isConnectivityCheck()
		return false
	}
	if !h.usesICE || len(p.start) == 0 {
		return false
	}
	h.packets++
	h.topValues |= 1 << (p.start[0] >> 5)
	if p.length <= largestVoicePacket {
		h.voiceSized++
	}
	isRandom := h.topValues == everyTopValue
	hasVoice := h.voiceSized >= h.packets/voiceShare
	if isRandom || h.packets == longestSample {
		*h = headerless{usesICE: true}
	}
	return isRandom && hasVoice
}
