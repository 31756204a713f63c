package daemon

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/internal/history/answer"
	"aqmd/packet"
	"aqmd/units"
)

func TestALimitHoldsThroughAReloadAndEnds(t *testing.T) {
	settings := withLeases(t) + "[[class]]\nname = 'kids'\nhosts = ['attic']\nquota = '1GB/day'\nover_quota = '1mbit'\n"
	simulateHome(t, 1, smallLine, settings, func(h *household) {
		attic := h.devices[0]
		h.download(1, packet.TCP)
		h.run(3 * time.Second)
		h.request(control.Request{Command: control.Device, Device: "attic", Action: control.Limit, Rate: units.Mbit, For: 10 * time.Second})
		h.run(2 * time.Second)
		h.request(control.Request{Command: control.Reload})
		limited := h.rateOf(attic, 4*time.Second)
		if told := h.request(control.Request{Command: control.Status}).Status.String(); !strings.Contains(told, "attic is limited to 1 Mbit/s until") {
			t.Errorf("status says:\n%s", told)
		}
		public, err := h.Status()
		must(t, err)
		scraped, err := h.Snapshot()
		must(t, err)
		discreet := h.request(control.Request{Command: control.Events, Discreet: true}).Events
		if told := fmt.Sprint(public.Changes, public.ClassTable(), public.Notes, scraped.Directions, discreet); strings.Contains(told, "attic") || len(discreet) != 1 {
			t.Errorf("anyone is told %s", told)
		}

		h.run(8 * time.Second)
		free := h.rateOf(attic, 2*time.Second)
		events := h.eventsOf(answer.Limited)
		if limited < 800*units.Kbit || limited > 1050*units.Kbit || free < 5*units.Mbit || len(events) != 1 || events[0].Device != "attic" || events[0].Ongoing {
			t.Errorf("it got %v and then %v, and the events are %+v", limited, free, events)
		}
		if used := h.request(control.Request{Command: control.Status}).Status.Quotas[0].Used; used < attic.received*9/10-smallLine[packet.Download].BytesIn(time.Second) {
			t.Errorf("its class has used %d of the %d that it received", used, attic.received)
		}
	})
}

func TestAFavouredDeviceGoesFirstUntilThatIsUndone(t *testing.T) {
	simulateHome(t, 1, smallLine, withLeases(t), func(h *household) {
		h.download(2, packet.TCP)
		h.run(3 * time.Second)
		h.request(control.Request{Command: control.Device, Device: "10.9.8.11", Action: control.Favour})
		h.run(5 * time.Second)
		favoured := h.rateOf(h.devices[1], 4*time.Second)
		h.request(control.Request{Command: control.Device, Device: "Laptop", Action: control.Undo})
		h.run(5 * time.Second)
		if equal := h.rateOf(h.devices[1], 4*time.Second); favoured < 5500*units.Kbit || equal > 4800*units.Kbit {
			t.Errorf("of 8 Mbit/s it got %v and then %v", favoured, equal)
		}
	})
}

func TestALimitNeverLiftsACap(t *testing.T) {
	simulateHome(t, 1, smallLine, withLeases(t)+"[[class]]\nname = 'kids'\nhosts = ['attic']\ndownload.max = '1mbit'\n", func(h *household) {
		h.download(1, packet.TCP)
		h.run(4 * time.Second)
		changes := h.request(control.Request{Command: control.Device, Device: "attic", Action: control.Limit, Rate: 3 * units.Mbit}).Changes
		if len(changes) != 1 || changes[0].Limit != units.Mbit {
			t.Errorf("the changes are %+v", changes)
		}
	})
}

func TestAChangeThatCannotBeMadeIsRefused(t *testing.T) {
	simulate(t, withLeases(t)+bothWays, nil, func(r *rig) {
		for want, request := range map[string]control.Request{
			"no device is named": {Device: "fridge", Action: control.Favour},
			"no device in the":   {Device: "10.9.8.99", Action: control.Favour},
			"with a rate":        {Device: "attic", Action: control.Limit},
			"to 24 hours":        {Device: "attic", Action: control.Favour, For: 25 * time.Hour},
			"neither":            {Device: "attic", Action: control.Undo},
		} {
			request.Command = control.Device
			if _, err := r.handle(request); err == nil || !strings.Contains(err.Error(), want) || len(r.temporaries) > 0 {
				r.t.Errorf("%+v gives %v, want %q", request, err, want)
			}
		}
	})
}
