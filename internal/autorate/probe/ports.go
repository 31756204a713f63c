package probe

import (
	"math/rand/v2"
	"time"

	"aqmd/packet"
	"aqmd/units"
)

// Where homes share an IPv4 address, as with MAP-E, the provider drops all but a home's own ports.
// Those come in aligned blocks, so a port next to one that the home uses is the home's too.

const (
	// portBlock is the size of the smallest blocks in wide use. Smaller ones are served as well, since near ports come first.
	portBlock = 16
	// lowestClientPort is the first that is not kept for servers.
	lowestClientPort packet.Port = 1024
	// portTick is the unit of a port's age. A byte of them lasts for over half an hour.
	portTick = 8 * time.Second
)

// randomPort picks one below those that systems pick for their connections.
func randomPort(random *rand.Rand) packet.Port {
	const lowest, count = 2000, 8000
	return packet.Port(lowest + random.IntN(count))
}

// usedPorts has for each port the tick in which the home last sent from it, or 0 if it never has.
type usedPorts [1 << 16]uint8

const portTicks = 255

func portTickAt(now units.Time) uint8 { return uint8(now.Sub(0)/portTick%portTicks) + 1 }

func (u *usedPorts) note(port packet.Port, now units.Time) { u[port] = portTickAt(now) }

// ticksIdle returns how long a port has been unused.
func (u *usedPorts) ticksIdle(port packet.Port, now units.Time) int {
	if u[port] == 0 {
		return portTicks
	}
	return (int(portTickAt(now)) - int(u[port]) + portTicks) % portTicks
}

// idlestBeside returns the port in the same block as own that has been unused longest.
func (u *usedPorts) idlestBeside(own packet.Port, now units.Time) packet.Port {
	idlest := own ^ 1
	for flipped := packet.Port(2); flipped < portBlock; flipped++ {
		if u.ticksIdle(own^flipped, now) > u.ticksIdle(idlest, now) {
			idlest = own ^ flipped
		}
	}
	return idlest
}

// notePort takes the source port of one of the home's uploads, and leaves it to the home.
func (p *Prober) notePort(port packet.Port, now units.Time) {
	p.usedPorts.note(port, now)
	if port == p.signature.Port {
		p.sign(randomPort(p.random))
		p.portIsHomes = false
	}
}

// takeHomesPort moves the probes to a port that the provider lets by, once an IPv4 connection has shown one.
func (p *Prober) takeHomesPort(t *target, now units.Time) {
	if p.portIsHomes || !t.route.to.Is4() || t.homePort < lowestClientPort {
		return
	}
	p.sign(p.usedPorts.idlestBeside(t.homePort, now))
	p.portIsHomes = true
}

func (p *Prober) sign(port packet.Port) {
	p.signature = Signature{Port: port, Cookie: uint16(p.random.Uint32())}
}
