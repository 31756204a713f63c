package names

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
)

// An Initial packet is encrypted with keys that anyone can derive from its header (RFC 9001, section 5).

type quicVersion struct {
	salt        string
	labelPrefix string
	initialType uint8
}

var (
	quic1 = quicVersion{salt: "\x38\x76\x2c\xf7\xf5\x59\x34\xb3\x4d\x17\x9a\xe6\xa4\xc8\x0c\xad\xcc\xbb\x7f\x0a", labelPrefix: "quic "}
	// quic2 is from RFC 9369.
	quic2 = quicVersion{salt: "\x0d\xed\xe3\xde\xf7\x00\xa6\xdb\x81\x93\x81\xbe\x6e\x26\x9d\xcb\xf9\xbd\x2e\xd9", labelPrefix: "quicv2 ", initialType: 1}
	// Apps that were built before the RFC still speak these.
	quicDraft29 = quicVersion{salt: "\xaf\xbf\xec\x28\x99\x93\xd2\x4c\x9e\x97\x86\xf1\x9c\x61\x11\xe0\x43\x90\xa8\x99", labelPrefix: "quic "}
	quicDraft23 = quicVersion{salt: "\xc3\xee\xf7\x12\xc7\x2e\xbb\x5a\x11\xa7\xd2\x43\x2b\xb4\x63\x65\xbe\xf9\xf5\x02", labelPrefix: "quic "}
)

// versionOf returns nil for a version whose keys are not known.
func versionOf(number uint32) *quicVersion {
	const (
		version2 = 0x6b3343cf
		draft    = 0xff000000
		// Meta's apps have numbers of their own, for draft 27.
		meta = 0xfaceb000
		// A client asks which versions a server has with a reserved number (RFC 9000, section 15). No keys go with that, so it is a guess.
		reserved, reservedMask = 0x0a0a0a0a, 0x0f0f0f0f
	)
	switch {
	case number == 1, number == draft+33, number == draft+34:
		return &quic1
	case number == version2:
		return &quic2
	case number >= draft+29 && number <= draft+32, number&reservedMask == reserved:
		return &quicDraft29
	case number >= draft+23 && number <= draft+28, number&^0xff == meta:
		return &quicDraft23
	}
	return nil
}

// initialKeys is those that protect a client's Initial packets.
type initialKeys struct {
	header  cipher.Block
	payload cipher.AEAD
	iv      []byte
}

func (v *quicVersion) keys(firstID []byte) (keys initialKeys, err error) {
	const keyLen, ivLen = 16, 12
	initial, err := hkdf.Extract(sha256.New, firstID, []byte(v.salt))
	if err != nil {
		return keys, err
	}
	client, clientErr := expandLabel(initial, "client in", sha256.Size)
	headerKey, headerErr := expandLabel(client, v.labelPrefix+"hp", keyLen)
	payloadKey, payloadErr := expandLabel(client, v.labelPrefix+"key", keyLen)
	iv, ivErr := expandLabel(client, v.labelPrefix+"iv", ivLen)
	if err := errors.Join(clientErr, headerErr, payloadErr, ivErr); err != nil {
		return keys, err
	}
	header, headerErr := aes.NewCipher(headerKey)
	block, payloadErr := aes.NewCipher(payloadKey)
	if err := errors.Join(headerErr, payloadErr); err != nil {
		return keys, err
	}
	payload, err := cipher.NewGCM(block)
	return initialKeys{header: header, payload: payload, iv: iv}, err
}

// expandLabel is HKDF-Expand-Label without a context (RFC 8446, section 7.1).
func expandLabel(secret []byte, label string, length uint8) ([]byte, error) {
	label = "tls13 " + label
	info := string([]byte{0, length, uint8(len(label))}) + label + "\x00"
	return hkdf.Expand(sha256.New, secret, info, int(length))
}

// open returns the frames of an Initial packet, if the keys from firstID are the right ones.
func (p *quicPacket) open(firstID []byte) (frames []byte, ok bool) {
	const longestNumber, protectedFlags, numberLenMask = 4, 0x0f, 0x03
	sampleAt := p.numberAt + longestNumber
	if len(p.whole) < sampleAt+aes.BlockSize {
		return nil, false
	}
	keys, err := p.version.keys(firstID)
	if err != nil {
		return nil, false
	}
	var mask [aes.BlockSize]byte
	keys.header.Encrypt(mask[:], p.whole[sampleAt:])

	header := bytes.Clone(p.whole[:sampleAt])
	header[0] ^= mask[0] & protectedFlags
	numberLen := int(header[0]&numberLenMask) + 1
	header = header[:p.numberAt+numberLen]
	// So early in a connection, the packet number is whole as it stands.
	nonce := keys.iv
	for i := range numberLen {
		header[p.numberAt+i] ^= mask[1+i]
		nonce[len(nonce)-numberLen+i] ^= header[p.numberAt+i]
	}
	frames, err = keys.payload.Open(nil, nonce, p.whole[len(header):], header)
	return frames, err == nil
}
