package tun

import (
	"encoding/binary"
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// Answers describes the downloads that answer the caller's own probes. No host in the home
// expects them: one that got them would reply with an error, and a router would forward them nowhere.
type Answers struct {
	// LinkHeader is what precedes the IP header in a probe.
	LinkHeader []byte
	// Port is an answer's destination port, or the identifier of an echo reply.
	Port packet.Port
	// Cookie is 8 bytes into a TCP or ICMP header, or 14 bytes after the start of a UDP header.
	// A "time exceeded" error is an answer too if it quotes an echo whose sequence number starts with the cookie's first byte.
	Cookie uint16
}

// answerPattern is Answers for the programs. It matches nothing while the port is 0.
type answerPattern struct {
	port, cookie [2]byte
	// ipAt is where the IP header begins.
	ipAt uint32
}

func patternSpec() *ebpf.MapSpec {
	return &ebpf.MapSpec{Name: "aqmd_answers", Type: ebpf.Array, KeySize: 4, ValueSize: uint32(unsafe.Sizeof(answerPattern{})), MaxEntries: 1}
}

// Intercept has every such answer sampled, however busy the line is, and then dropped. The zero Answers matches nothing.
func (o *Observer) Intercept(a Answers) error {
	pattern := answerPattern{ipAt: uint32(len(a.LinkHeader))}
	binary.BigEndian.PutUint16(pattern.port[:], uint16(a.Port))
	binary.BigEndian.PutUint16(pattern.cookie[:], a.Cookie)
	if hasVLANTag(a.LinkHeader) {
		pattern.ipAt -= tagLen // the kernel takes the outer tag off before any program runs
	}
	if err := o.pattern.Put(uint32(0), unsafe.Pointer(&pattern)); err != nil {
		return fmt.Errorf("describe the answers to probes: %w", err)
	}
	return nil
}

func hasVLANTag(header []byte) bool {
	if len(header) < ethernetLen+tagLen {
		return false
	}
	etherType := binary.BigEndian.Uint16(header[etherTypeAt:])
	return etherType == unix.ETH_P_8021Q || etherType == unix.ETH_P_8021AD
}

// jumpUnlessAnswer looks for the port and the cookie where an IPv4 packet has them, and then where an IPv6 packet does.
// It checks no other field, since those 32 bits are random.
func (o *Observer) jumpUnlessAnswer(target string) code {
	const (
		pattern = asm.R8
		// longestAnswer has room for Version Negotiation that lists many versions.
		longestAnswer                = 256
		ipv4Len, ipv6Len             = 20, 40
		timeExceeded4, timeExceeded6 = 11, 3
		portAt                       = int16(unsafe.Offsetof(answerPattern{}.port))
	)
	return concat(
		code{
			field(asm.R1, skbLen),
			asm.JGT.Imm(asm.R1, longestAnswer, target),
			asm.LoadMapValue(pattern, o.pattern.FD(), 0),
			asm.LoadMem(asm.R1, pattern, portAt, asm.Half),
			asm.JEq.Imm(asm.R1, 0, target),
		},
		matchAnswer(pattern, ipv4Len, "answer", "try IPv6"),
		label("try IPv6"),
		matchAnswer(pattern, ipv6Len, "answer", "try an error"),
		label("try an error"),
		matchTimeExceeded(pattern, ipv4Len, timeExceeded4, "answer", "try an IPv6 error"),
		label("try an IPv6 error"),
		matchTimeExceeded(pattern, ipv6Len, timeExceeded6, "answer", target),
		label("answer"),
	)
}

// matchAnswer holds the bytes after an IP header of the given length against the pattern, and jumps either way.
func matchAnswer(pattern asm.Register, ipLen int32, yes, no string) code {
	const (
		inspected = 16
		// Places in the inspected bytes.
		portAt, echoIDAt, cookieAt, udpCookieAt = stackBytes + 2, stackBytes + 4, stackBytes + 8, stackBytes + 14

		port, cookie, found = asm.R1, asm.R2, asm.R3
	)
	ported := fmt.Sprintf("has the port after %d", ipLen)
	return concat(
		loadAfterIP(pattern, ipLen, inspected, no),
		code{
			asm.LoadMem(port, pattern, int16(unsafe.Offsetof(answerPattern{}.port)), asm.Half),
			asm.LoadMem(cookie, pattern, int16(unsafe.Offsetof(answerPattern{}.cookie)), asm.Half),
			asm.LoadMem(found, asm.RFP, portAt, asm.Half),
			asm.JEq.Reg(found, port, ported),
			asm.LoadMem(found, asm.RFP, echoIDAt, asm.Half),
			asm.JNE.Reg(found, port, no),
			asm.LoadMem(found, asm.RFP, cookieAt, asm.Half).WithSymbol(ported),
			asm.JEq.Reg(found, cookie, yes),
			asm.LoadMem(found, asm.RFP, udpCookieAt, asm.Half),
			asm.JEq.Reg(found, cookie, yes),
			asm.Ja.Label(no),
		},
	)
}

// matchTimeExceeded does the same for the echo that an ICMP error of the given type quotes.
func matchTimeExceeded(pattern asm.Register, ipLen, errorType int32, yes, no string) code {
	const (
		icmpLen          = 8
		idAt, sequenceAt = stackBytes + 4, stackBytes + 6

		wanted, found = asm.R1, asm.R2
	)
	return concat(
		loadAfterIP(pattern, ipLen, icmpLen, no),
		code{
			asm.LoadMem(found, asm.RFP, stackBytes, asm.Byte),
			asm.JNE.Imm(found, errorType, no),
		},
		loadAfterIP(pattern, ipLen+icmpLen+ipLen, icmpLen, no),
		code{
			asm.LoadMem(wanted, pattern, int16(unsafe.Offsetof(answerPattern{}.port)), asm.Half),
			asm.LoadMem(found, asm.RFP, idAt, asm.Half),
			asm.JNE.Reg(found, wanted, no),
			asm.LoadMem(wanted, pattern, int16(unsafe.Offsetof(answerPattern{}.cookie)), asm.Byte),
			asm.LoadMem(found, asm.RFP, sequenceAt, asm.Byte),
			asm.JEq.Reg(found, wanted, yes),
			asm.Ja.Label(no),
		},
	)
}

// loadAfterIP copies up to 16 bytes to the stack, from the given distance after the start of the IP header. It jumps if the packet is too short.
func loadAfterIP(pattern asm.Register, distance, count int32, tooShort string) code {
	return concat(
		clearStack(stackBytes, asm.DWord),
		clearStack(stackBytes+8, asm.DWord),
		stackAddress(asm.R3, stackBytes),
		code{
			asm.LoadMem(asm.R2, pattern, int16(unsafe.Offsetof(answerPattern{}.ipAt)), asm.Word),
			asm.Add.Imm(asm.R2, distance),
			asm.Mov.Imm(asm.R4, count),
		},
		callOnPacket(asm.FnSkbLoadBytes),
		code{asm.JNE.Imm(asm.R0, 0, tooShort)},
	)
}
