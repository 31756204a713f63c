package call

// Zoom puts a media header in front of RTP, and another header in front of that on the way to and from its servers.
// See Michel et al., "Enabling Passive Measurement of Zoom Performance in Production Networks", IMC 2022.

const (
	zoomServerType = 5
	// The server's header has eight bytes. In older versions it is only its type.
	zoomServerHeaderLen, oldZoomServerHeaderLen = 8, 1
)

// zoomLayout is where things are in one type of media header.
type zoomLayout struct {
	// rtpAt is where RTP or RTCP starts. It is 0 if there is none.
	rtpAt int
	// sequenceAt is where Zoom's own sequence number is, with its timestamp after it. It is 0 if there is none.
	sequenceAt int
}

func zoomLayoutOf(mediaType byte) zoomLayout {
	const (
		screenByServer = 13
		audio          = 15
		video          = 16
		// Zoom sizes its video by how these packets fare, so they must fare as the video would.
		bandwidthProbe = 21
		screen         = 30
		report         = 33
		describedRTCP  = 34
	)
	switch mediaType {
	case audio:
		return zoomLayout{rtpAt: 19, sequenceAt: 9}
	case video:
		return zoomLayout{rtpAt: 24, sequenceAt: 9}
	case screen:
		return zoomLayout{rtpAt: 20, sequenceAt: 9}
	case screenByServer:
		return zoomLayout{rtpAt: 27}
	case bandwidthProbe:
		return zoomLayout{sequenceAt: 13}
	case report, describedRTCP:
		return zoomLayout{rtpAt: 16}
	}
	return zoomLayout{}
}

// zoomMedia is a media header and what follows it.
type zoomMedia struct {
	payload
	zoomLayout
}

func readZoom(p payload) (m zoomMedia, found bool) {
	if len(p.start) == 0 || p.start[0] != zoomServerType {
		return readZoomMedia(p)
	}
	if m, found = readZoomMedia(p.after(zoomServerHeaderLen)); found {
		return m, true
	}
	return readZoomMedia(p.after(oldZoomServerHeaderLen))
}

func readZoomMedia(p payload) (m zoomMedia, found bool) {
	if len(p.start) == 0 {
		return zoomMedia{}, false
	}
	layout := zoomLayoutOf(p.start[0])
	return zoomMedia{payload: p, zoomLayout: layout}, layout != zoomLayout{}
}

func (m *zoomMedia) rtp() (h header, found bool) {
	if m.rtpAt == 0 {
		return header{}, false
	}
	return readRTP(m.after(m.rtpAt))
}

// ownNumbers returns Zoom's own numbering. It is at hand even where the RTP header is not.
func (m *zoomMedia) ownNumbers() (h header, found bool) {
	const sourceAt, sequenceLen, timestampLen = 2, 2, 4
	b := m.start
	if m.sequenceAt == 0 || len(b) < m.sequenceAt+sequenceLen+timestampLen {
		return header{}, false
	}
	return header{
		stream:    streamID(be.Uint32(b[sourceAt:]), b[0]),
		sequence:  be.Uint16(b[m.sequenceAt:]),
		timestamp: be.Uint32(b[m.sequenceAt+sequenceLen:]),
	}, true
}
