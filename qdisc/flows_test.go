package qdisc

import (
	"testing"

	"pgregory.net/rapid"

	"aqmd/packet"
)

func TestFlowsDoNotCollideWhileThereIsRoom(t *testing.T) {
	for _, words := range []string{"fq_codel", "fq_pie", "cake"} {
		r := newRig(words, tenMbit)
		for port := range uint16(200) { // a plain table of 1024 would have about 19 collisions
			r.fill(flow{port: port}, 2, 100)
		}
		if n := r.events[hashCollision]; n != 0 {
			t.Errorf("%s: %d collisions", words, n)
		}
	}
}

func TestTheHeaviestBucketIsFound(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newRig("pfifo", tenMbit)
		store := flowStore[int]{spareSets: new(mostSets)}
		for i := range 200 {
			if i%40 == 0 {
				store.newSet(rapid.IntRange(1, ways).Draw(t, "buckets"), 0)
			}
			b := store.all[rapid.IntRange(0, len(store.all)-1).Draw(t, "bucket")]
			step := rapid.IntRange(0, 5).Draw(t, "step")
			if step < 3 {
				store.push(b, r.packet(flow{}, Bytes(100*(step+1))))
				continue
			}
			store.pop(b)
			if step == 5 && store.Packets > 0 {
				want := 0
				for i := range store.all {
					if store.all[i].bytes > store.all[want].bytes {
						want = i
					}
				}
				if got := store.heaviest().index; int(got) != want {
					t.Fatalf("bucket %d, want %d", got, want)
				}
			}
		}
	})
}

func TestALightFlowLosesNothingBesideAFlood(t *testing.T) {
	for _, words := range []string{"cake", "cake ingress", "fq_codel", "fq_codel limit 100", "fq_pie"} {
		r := newRig(words, tenMbit)
		r.onDrop = func(p *packet.Packet) {
			if p.Len == 100 {
				t.Fatalf("%s dropped from the light flow", words)
			}
		}
		for i := range 30_000 {
			r.fill(flow{port: 1}, 2, 1250)
			if i%20 == 0 {
				r.fill(flow{port: 2}, 1, 100)
			}
			r.wait(ms)
			r.pool.Release(r.next())
		}
	}
}

func TestAFloodOfNewFlowsStaysWithinTheMemoryLimit(t *testing.T) {
	for _, words := range []string{"cake memlimit 1mb", "fq_codel memory_limit 1mb", "fq_pie memory_limit 1mb"} {
		r := newRig(words, tenMbit)
		for i := range 20_000 {
			r.fill(flow{host: byte(i), port: uint16(i)}, 1, 1500)
		}
		near(t, words+": the memory used", r.reading(MemoryUsed), 1<<20-2304, 2304)
	}
}

func TestALightFlowLeavesAFloodsBucketOnceThereIsRoom(t *testing.T) {
	for port := range uint16(40) {
		r := newRig("fq_codel flows 8", tenMbit)
		light := flow{port: 100 + port}
		for i := range 3000 {
			r.fill(flow{port: 1}, 2, 1250)
			if i < 300 {
				r.fill(flow{port: uint16(2 + i%12)}, 1, 1250)
			}
			if i > 100 && i%20 == 0 {
				r.fill(light, 1, 100)
			}
			r.wait(ms)
			p := r.next()
			if waited := r.now.Sub(p.Enqueued); i > 2000 && p.Len == 100 && waited > 5*ms {
				t.Fatalf("port %d still waits %v", light.port, waited)
			}
			r.pool.Release(p)
		}
	}
}

func TestFlowsKeepTheirOrderOnceNoMoreSetsMayBeMade(t *testing.T) {
	const flows, rounds, sets = 300, 3, 5
	r := newRig("fq_codel flows 65536 target 10s", tenMbit)
	*r.spareSets = sets
	for round := range Bytes(rounds) {
		for port := range uint16(flows) {
			r.fill(flow{port: port}, 1, 100+round)
		}
	}
	latest := map[packet.Hash]Bytes{}
	for range flows * rounds {
		p := r.next()
		if p.Len <= latest[p.Frame.Hashes.Flow] {
			t.Fatal("a flow is out of order")
		}
		latest[p.Frame.Hashes.Flow] = p.Len
	}
	if made := len(r.discipline.(*fqCodel).all); made != sets*ways {
		t.Errorf("%d buckets were made", made)
	}
}
