package shaper

import (
	"time"

	"aqmd/packet"
)

// departuresPerTurn bounds how long a backlog can hold up reading.
const departuresPerTurn = 1024

// transmit writes what is due. It returns by how much sending time it has gone beyond that.
func (p *Pump) transmit(now Time) (ahead time.Duration) {
	segmentsLeft := p.depart(departuresPerTurn, now, now)
	// A frame that is cut here takes a second write in the next turn. If the link is idle, its rest waits for a cap.
	restOfFrame := time.Duration(segmentsLeft) * p.link.packetTime
	if p.isQuiet(now) && !p.link.idle && restOfFrame <= p.bulkTurn.Length {
		wasFreeAt := p.link.bucket.freeAt()
		p.depart(segmentsLeft, now.Add(p.bulkTurn.Length), now)
		ahead = p.link.bucket.freeAt().Sub(wasFreeAt)
	}
	p.flush(true)
	p.release(now.Add(-p.delay))
	return ahead
}

// depart takes from the link at most so many of the packets that are due by the given time.
// It returns how many segments follow the last one in its frame.
func (p *Pump) depart(most int, dueBy, now Time) (segmentsLeft int) {
	// Once the delay line holds a packet, later ones must not pass it.
	direct := p.delay == 0 && p.delayed.Head() == nil
	for range most {
		next := p.link.departDueBy(dueBy, now)
		if next == nil {
			break
		}
		segmentsLeft = next.SegmentsAfter()
		p.countSent(next, now)
		if direct {
			p.send(next, true)
		} else {
			next.Enqueued = now
			p.delayed.Push(next)
		}
	}
	return segmentsLeft
}

// release writes the delayed packets that left the link by the given time.
func (p *Pump) release(leftBy Time) {
	for head := p.delayed.Head(); head != nil && head.Enqueued <= leftBy; head = p.delayed.Head() {
		p.send(p.delayed.Pop(), false)
	}
	p.flush(false)
}

func (p *Pump) send(next *packet.Packet, justDequeued bool) {
	for !p.batch.Add(next) {
		p.flush(justDequeued)
	}
}

// flush writes the batch. A refused packet turns from sent to dropped only if
// it was just dequeued: one from the delay line has been reported as sent.
func (p *Pump) flush(justDequeued bool) {
	p.counts.Writes += uint64(p.batch.Writes())
	written, failed := p.batch.Flush(p.port)
	for next := written.Pop(); next != nil; next = written.Pop() {
		p.pool.Release(next)
	}
	for next := failed.Pop(); next != nil; next = failed.Pop() {
		p.counts.WriteErrors++
		if justDequeued {
			p.link.queue.Unsend(next)
		} else {
			p.pool.Release(next)
		}
	}
}
