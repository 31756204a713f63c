package answer

import (
	"fmt"

	"aqmd/internal/history"
	"aqmd/internal/quality"
	"aqmd/internal/text/when"
	"aqmd/packet"
	"aqmd/units"
)

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func nameOf(device *history.Device) string {
	if device == nil {
		return "a device"
	}
	return device.Label()
}

func verdictOn(t history.Trouble) string {
	if t.Symptom == quality.Capped {
		return "The device was at a limit that you have set: a class's cap, a quota that is used up, or a change for a while."
	}
	switch t.Symptom.Cause() {
	case quality.CauseLineDown:
		return "The line was down."
	case quality.CauseShaper:
		return "Packets were held up in aqmd's own queue."
	case quality.CauseLineQueue:
		return "Packets queued on the line, in the modem or at the provider."
	case quality.CauseLineLoss:
		return "The line lost packets."
	case quality.CauseInside:
		return "The trouble was inside the home, between the router and " + nameOf(t.Device) + ": most likely its Wi-Fi."
	case quality.CauseFarEnd:
		return "The trouble was at the far end, or on the way there. Your own line was not at fault."
	default:
		return "There was trouble beyond the router, and nothing shows whether on your line or at the far end."
	}
}

func adviceOn(t history.Trouble) string {
	switch t.Symptom {
	case quality.LineDown:
		return "Check the modem and its cables. If it happens often, give the provider the times from \"aqmd events\"."
	case quality.ShaperFault:
		return "aqmd's log has the cure."
	case quality.Squeezed:
		return "If the settings have a qdisc, remove it or add calls_first = true. Otherwise look for a class that limits the device, or for more calls than the line can carry."
	case quality.Capped:
		return "\"aqmd devices\" names its class, and \"aqmd status\" shows that class's cap and quota."
	case quality.LineQueue:
		return "aqmd's rate was above what the line carried then. If it is fixed, set a lower one, or auto. " +
			"An automatic rate lets a queue build briefly when the line is first full, and when the line slows down."
	case quality.LineLoss:
		return "If the rate is no higher than the one you pay for, the fault is the modem's or the provider's."
	case quality.InsideQueue, quality.InsideLoss, quality.InsideJitter:
		advice := "Move it closer to the access point, or use a cable."
		if t.Symptom == quality.InsideQueue && t.Direction == packet.Download {
			advice += " aqmd can also keep that queue short: give the device a class with download = { max_each = \"auto\" }, " +
				"and add that line to each earlier class that takes its downloads."
		}
		return advice
	case quality.FarLoss, quality.FarQueue, quality.FarJitter, quality.FarSilence:
		return "Nothing in your home can cure that."
	default:
		return "aqmd tells the two apart by comparing servers, so it needs traffic with several at once."
	}
}

// evidenceOf says what was measured.
func evidenceOf(t history.Trouble) string {
	name, way, delay, loss := nameOf(t.Device), t.Direction.String(), units.Delay(t.Delay), percent(t.Loss)
	var what string
	switch t.Symptom {
	case quality.LineDown:
		what = "nothing came over the line"
	case quality.ShaperFault:
		what = fmt.Sprintf("aqmd was short of CPU for the %s, or lost packets of it", way)
	case quality.Squeezed:
		what = fmt.Sprintf("aqmd's %s queue delayed or dropped packets of %s that should not wait, such as a call's", way, name)
		if t.Delay > 0 {
			what += ", and held its traffic for up to " + delay
		}
	case quality.Capped:
		what = fmt.Sprintf("the %s of %s was at the limit of its class", way, name)
	case quality.LineQueue:
		what = fmt.Sprintf("the %s met a lasting queue of up to %s beyond the router, with several servers alike", way, delay)
		if t.Delay == 0 {
			what = fmt.Sprintf("several devices competed for a %s that stayed below aqmd's rate", way)
		}
	case quality.LineLoss:
		what = fmt.Sprintf("up to %s of the %s was lost beyond the router, with several servers alike", loss, way)
	case quality.InsideQueue:
		what = fmt.Sprintf("packets met a lasting queue of up to %s between the router and %s", delay, name)
	case quality.InsideLoss:
		what = fmt.Sprintf("up to %s of the %s was lost between the router and %s", loss, way, name)
	case quality.InsideJitter:
		what = fmt.Sprintf("the call of %s reached the router unevenly, with up to %s of jitter", name, delay)
	case quality.FarLoss:
		what = fmt.Sprintf("%s lost up to %s of its %s with one server, while other servers had no such loss", name, loss, way)
	case quality.FarQueue:
		what = fmt.Sprintf("the %s of %s met a lasting queue of up to %s with one server, while other servers had no such delay", way, name, delay)
	case quality.FarJitter:
		what = fmt.Sprintf("the call of %s arrived with up to %s of jitter, while the line had no queue", name, delay)
	case quality.FarSilence:
		what = fmt.Sprintf("nothing arrived of the call of %s, while other traffic did", name)
	case quality.UnplacedSilence:
		what = fmt.Sprintf("nothing arrived of the call of %s, and nothing else did either", name)
	case quality.UnplacedLoss:
		what = fmt.Sprintf("up to %s of the %s was lost beyond the router, with too few servers to compare", loss, way)
	case quality.UnplacedQueue:
		what = fmt.Sprintf("the %s met a lasting queue of up to %s beyond the router, with the only server that showed its delay", way, delay)
	case quality.UnplacedJitter:
		what = fmt.Sprintf("the call of %s arrived with up to %s of jitter", name, delay)
	default:
		what = "there was trouble of a kind that this aqmd does not know"
	}
	return "For " + when.Length(t.For) + ", " + what + "."
}
