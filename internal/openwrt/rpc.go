package openwrt

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"aqmd/internal/config"
	"aqmd/internal/config/sqm"
	"aqmd/internal/config/uci"
	"aqmd/internal/netif"
)

// methods is what rpcd is told: each with its arguments, and an example of their types.
const methods = `{"overview": {}, "choices": {}, "import": {}, "check": {"sections": []}, "start": {"replace_sqm": false}}`

// call is the arguments of any method.
type call struct {
	Sections   []Section `json:"sections"`
	ReplaceSQM bool      `json:"replace_sqm"`
}

// Section is one of the settings file, as the LuCI app edits it.
type Section struct {
	Type string `json:"type"`
	// Name is empty for an anonymous section.
	Name    string   `json:"name"`
	Options []Option `json:"options"`
}

// Option is a value, or a list of them.
type Option struct {
	Name   string   `json:"name"`
	Values []string `json:"values"`
	IsList bool     `json:"list"`
}

// Reply is any method's. A failure is in Error, since rpcd would hide the text of one.
type Reply struct {
	Error string   `json:"error,omitempty"`
	Notes []string `json:"notes,omitempty"`
	// These answer overview.
	IsRunning bool  `json:"running"`
	WANs      []WAN `json:"wans,omitempty"`
	*Choices
	// Sections answers import.
	Sections []Section `json:"sections,omitempty"`
}

// AnswerRPC is a plug-in of rpcd, which runs it with "list", or with "call" and a method's name.
func (s *Service) AnswerRPC(args []string, in io.Reader, out io.Writer) error {
	if slices.Equal(args, []string{"list"}) {
		_, err := io.WriteString(out, methods+"\n")
		return err
	}
	if len(args) != 2 || args[0] != "call" {
		return errors.New("the arguments are list, or call and a method")
	}
	var c call
	var reply Reply
	err := json.NewDecoder(io.LimitReader(in, int64(config.MaxFileSize))).Decode(&c)
	if err == nil {
		reply, err = s.answer(args[1], &c)
	}
	if err != nil {
		reply.Error = err.Error()
	}
	return json.NewEncoder(out).Encode(reply)
}

func (s *Service) answer(method string, c *call) (Reply, error) {
	switch method {
	case "overview":
		return s.overview(), nil
	case "choices":
		return Reply{Choices: s.choices()}, nil
	case "import":
		return s.importSQM()
	case "check":
		return s.check(c.Sections)
	case "start":
		return Reply{}, s.start(c.ReplaceSQM)
	}
	return Reply{}, fmt.Errorf("there is no method %.64q", method)
}

// Choices is what the form offers. With these the app needs no right to read the network's settings, which have passwords.
type Choices struct {
	Interfaces []string `json:"interfaces"`
	Devices    []string `json:"devices"`
	OwnMACs    []string `json:"own_macs"`
	// SQMIsOn is set if sqm-scripts starts at boot with an enabled queue.
	HasSQM  bool `json:"has_sqm"`
	SQMIsOn bool `json:"sqm_is_on"`
}

func (s *Service) choices() *Choices {
	queues, _ := s.sectionsOf(sqmFile, "queue")
	c := &Choices{Interfaces: []string{}, Devices: []string{}, OwnMACs: []string{}, HasSQM: len(queues) > 0}
	c.SQMIsOn = s.startsAtBoot("sqm") && len(s.sqmDevices()) > 0
	logical, _ := s.logicalInterfaces()
	c.Interfaces = append(c.Interfaces, slices.DeleteFunc(logical, func(name string) bool { return name == "loopback" })...)
	c.Devices = append(c.Devices, netif.InterfaceNames()...)
	own, _ := net.Interfaces() // without them, the router is among the devices to pick
	for _, i := range own {
		c.OwnMACs = append(c.OwnMACs, i.HardwareAddr.String())
	}
	return c
}

func (s *Service) importSQM() (reply Reply, err error) {
	text, notes, err := sqm.Import(sqm.Request{Paths: []string{s.Root + sqmFile}, Format: sqm.UCI})
	if err != nil {
		return reply, err
	}
	sections, err := uci.Parse(text)
	for _, parsed := range sections {
		section := Section{Type: parsed.Type, Name: parsed.Name}
		for _, o := range parsed.Options {
			option := Option{Name: o.Name, IsList: o.List}
			for _, value := range o.Values {
				option.Values = append(option.Values, value.Text)
			}
			section.Options = append(section.Options, option)
		}
		reply.Sections = append(reply.Sections, section)
	}
	reply.Notes = notes
	return reply, err
}

// check finds what the service would refuse of some settings, and says where that is in the form's terms.
func (s *Service) check(sections []Section) (reply Reply, err error) {
	folder, err := os.MkdirTemp("", "aqmd-check-")
	if err != nil {
		return reply, err
	}
	defer func() { _ = os.RemoveAll(folder) }()
	trial := Service{Root: s.Root, Settings: filepath.Join(folder, "aqmd"), Up: s.state().Devices}
	text, owners := write(sections)
	if err := os.WriteFile(trial.Settings, []byte(text), 0o600); err != nil {
		return reply, err
	}
	// A disabled WAN's mistake would otherwise show only when it is enabled.
	_, err = trial.source().Each()
	if err == nil {
		err = trial.Plan().Err()
	}
	if err == nil {
		return reply, nil
	}
	message := err.Error()
	for line, owner := range owners {
		message = strings.ReplaceAll(message, fmt.Sprintf("%s:%d:", trial.Settings, line+1), owner+":")
	}
	return reply, errors.New(strings.ReplaceAll(message, trial.Settings, "the settings"))
}

// write returns the file, and for each of its lines what to call the section.
func write(sections []Section) (text string, owners []string) {
	var out strings.Builder
	for _, section := range sections {
		owner := strings.TrimSpace(section.Type + " " + section.Name)
		lines := "config " + uci.Quote(section.Type) + " " + uci.Quote(section.Name) + "\n"
		if section.Name == "" {
			lines = "config " + uci.Quote(section.Type) + "\n"
		}
		for _, option := range section.Options {
			keyword := "option "
			if option.IsList {
				keyword = "list "
			}
			for _, value := range option.Values {
				lines += keyword + uci.Quote(option.Name) + " " + uci.Quote(value) + "\n"
				if option.Name == "name" {
					owner = section.Type + " " + value
				}
			}
		}
		out.WriteString(lines)
		owners = append(owners, slices.Repeat([]string{owner}, strings.Count(lines, "\n"))...)
	}
	return out.String(), owners
}

// start enables the service, and starts it if it is stopped. Only a running one hears of the settings that LuCI then commits.
func (s *Service) start(replaceSQM bool) error {
	run := func(service, action string) error {
		if output, err := exec.Command(s.Root+"/etc/init.d/"+service, action).CombinedOutput(); err != nil {
			return fmt.Errorf("service %s %s: %w: %s", service, action, err, output)
		}
		return nil
	}
	if replaceSQM {
		if err := errors.Join(run("sqm", "stop"), run("sqm", "disable")); err != nil {
			return err
		}
	}
	if err := run("aqmd", "enable"); err != nil {
		return err
	}
	_ = run("aqmd", "start") // the old settings may have the very mistake that the new ones mend
	return nil
}
