package openwrt

import (
	"cmp"
	"slices"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/internal/history/answer"
	"aqmd/internal/text/when"
)

// WAN is how one daemon fares.
type WAN struct {
	Section string `json:"section"`
	Device  string `json:"device"`
	// Error is why the rest is missing.
	Error string `json:"error,omitempty"`

	Headline string `json:"headline"`
	IsWell   bool   `json:"well"`
	// Sentences go below the headline, and Findings are what is wrong.
	Sentences []string          `json:"sentences"`
	Findings  []string          `json:"findings"`
	Charts    []control.Drawing `json:"charts"`
	// These are tables of text, with their headings first.
	Devices [][]string `json:"devices"`
	Events  [][]string `json:"events"`
}

func (s *Service) overview() Reply {
	st := s.state()
	reply := Reply{IsRunning: st.isKnown && !s.exists(stoppedFile), Error: st.Refusal}
	if reply.IsRunning {
		reply.Notes = st.Notices
	}
	for _, instance := range st.Instances {
		wan := WAN{Section: instance.Section, Device: instance.Device}
		// rpcd takes 256 KiB at most.
		if err := wan.fill(instance.Socket, len(st.Instances) <= 2); err != nil {
			wan.Error = err.Error()
		}
		reply.WANs = append(reply.WANs, wan)
	}
	return reply
}

func (w *WAN) fill(socket string, withCharts bool) error {
	const mostDevices, mostEvents, mostCharts, week = 100, 20, 4, 7 * 24 * time.Hour
	response, err := control.Ask(socket, control.Request{Command: control.Status})
	if err != nil {
		return err
	}
	// The page does without what the history cannot tell, as when that is off.
	ask := func(command control.Command, at *when.Span) control.Response {
		response, _ := control.Ask(socket, control.Request{Command: command, At: at})
		return response
	}
	r, why := response.Status, ask(control.Why, nil).Why
	if why == nil {
		why = new(answer.Why)
	}
	w.Headline, w.IsWell = r.Headline(why)
	w.Sentences = slices.Concat([]string{r.CallSentence(why)}, r.VolumeSentences(), r.Changes.Sentences(), r.Notes)
	w.Findings = r.Findings()
	if why.IsTroubled && len(w.Findings) == 0 {
		w.Findings = []string{why.Text + " " + why.Evidence[0].Text + " " + why.Advice}
	}
	if withCharts {
		charts := ask(control.Charts, nil).Charts
		w.Charts = charts[:min(len(charts), mostCharts)]
	}
	if devices := ask(control.Devices, nil).Devices; devices != nil {
		slices.SortStableFunc(devices.List, func(a, b answer.Device) int {
			return cmp.Compare(b.DownloadRate+b.UploadRate, a.DownloadRate+a.UploadRate)
		})
		devices.List = devices.List[:min(len(devices.List), mostDevices)]
		w.Devices = devices.Table()
	}
	weekAgo := time.Now().Add(-week)
	events := ask(control.Events, &when.Span{From: weekAgo, To: weekAgo}).Events
	w.Events = [][]string{{"When", "How long", "What"}}
	for _, e := range slices.Backward(events[max(len(events)-mostEvents, 0):]) {
		w.Events = append(w.Events, []string{e.Start.Format("Mon 15:04:05"), e.Length(), e.Text})
	}
	return nil
}
