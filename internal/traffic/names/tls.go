package names

import "golang.org/x/crypto/cryptobyte"

// These are from RFC 8446 and RFC 6066.
const (
	handshakeRecord     = 22
	tlsMajorVersion     = 3
	clientHello         = 1
	serverNameExtension = 0
	hostName            = 0
)

func startsTLS(text []byte) bool { return len(text) > 0 && text[0] == handshakeRecord }

// nameInTLS returns the server's name from the start of a client's TLS records, or "" if they do not have it yet.
func nameInTLS(text []byte) string {
	records := cryptobyte.String(text)
	var handshake []byte
	for {
		var kind, major uint8
		var length uint16
		hasHeader := records.ReadUint8(&kind) && records.ReadUint8(&major) && records.Skip(1) && records.ReadUint16(&length)
		if !hasHeader || kind != handshakeRecord || major != tlsMajorVersion {
			return nameInHello(handshake)
		}
		fragment := records[:min(int(length), len(records))]
		handshake = append(handshake, fragment...)
		records = records[len(fragment):]
	}
}

// nameInHello does the same for a ClientHello, which may be cut short behind the name.
func nameInHello(hello cryptobyte.String) string {
	const versionAndRandom = 2 + 32
	var kind uint8
	var length uint32
	if !hello.ReadUint8(&kind) || kind != clientHello || !hello.ReadUint24(&length) {
		return ""
	}
	hello = hello[:min(int(length), len(hello))]

	var sessionID, cipherSuites, compressions cryptobyte.String
	var extensionsLength uint16
	hasExtensions := hello.Skip(versionAndRandom) && hello.ReadUint8LengthPrefixed(&sessionID) &&
		hello.ReadUint16LengthPrefixed(&cipherSuites) && hello.ReadUint8LengthPrefixed(&compressions) &&
		hello.ReadUint16(&extensionsLength)
	if !hasExtensions {
		return ""
	}
	var extension uint16
	var content cryptobyte.String
	for hello.ReadUint16(&extension) && hello.ReadUint16LengthPrefixed(&content) {
		if extension == serverNameExtension {
			return nameInExtension(content)
		}
	}
	return ""
}

func nameInExtension(content cryptobyte.String) string {
	var list, name cryptobyte.String
	var kind uint8
	if !content.ReadUint16LengthPrefixed(&list) || !list.ReadUint8(&kind) || kind != hostName || !list.ReadUint16LengthPrefixed(&name) {
		return ""
	}
	return clean(string(name))
}
