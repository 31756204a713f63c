package control

import (
	"encoding/json"
	"fmt"

	"aqmd/internal/daemon/status"
	"aqmd/internal/history/answer"
	"aqmd/internal/traffic"
)

// JSON returns the answer to a command as "--json" prints it. A list is never null.
func (r *Response) JSON(command Command) ([]byte, error) {
	switch command {
	case Status:
		return indented(r.Status)
	case Why:
		return indented(r.Why)
	case Devices:
		return indented(r.Devices.List)
	case Events:
		return indented(append(answer.Events{}, r.Events...))
	case Flows:
		return indented(append(traffic.Connections{}, r.Flows...))
	case Device:
		return indented(append(status.Changes{}, r.Changes...))
	default:
		return nil, fmt.Errorf("%s has no answer in JSON", command)
	}
}

func indented[T *status.Report | *answer.Why | []answer.Device | answer.Events | traffic.Connections | status.Changes](value T) ([]byte, error) {
	text, err := json.MarshalIndent(value, "", "  ")
	return append(text, '\n'), err
}
