package openwrt

import (
	"path/filepath"
	"slices"

	"aqmd/internal/config"
	"aqmd/internal/config/uci"
	"aqmd/internal/netif"
	"aqmd/internal/text/textfile"
)

// Other packages' files.
const (
	networkFile = "/etc/config/network"
	sqmFile     = "/etc/config/sqm"
)

// sectionsOf returns those of one type in another package's file.
func (s *Service) sectionsOf(path, kind string) (found []uci.Section, isReadable bool) {
	text, err := textfile.Read(s.Root+path, config.MaxFileSize)
	if err != nil {
		return nil, false
	}
	sections, err := uci.Parse(string(text))
	for _, section := range sections {
		if section.Type == kind {
			found = append(found, section)
		}
	}
	return found, err == nil
}

func (s *Service) logicalInterfaces() (names []string, isReadable bool) {
	sections, isReadable := s.sectionsOf(networkFile, "interface")
	for _, section := range sections {
		names = append(names, section.Name)
	}
	return names, isReadable
}

func optionOf(section uci.Section, name string) string {
	for _, option := range section.Options {
		if option.Name == name {
			return option.Values[0].Text
		}
	}
	return ""
}

// sqmDevices returns those that have an enabled queue in the settings of sqm-scripts.
func (s *Service) sqmDevices() (devices []string) {
	queues, _ := s.sectionsOf(sqmFile, "queue")
	for _, queue := range queues {
		if optionOf(queue, "enabled") == "1" {
			devices = append(devices, optionOf(queue, "interface"))
		}
	}
	return devices
}

// startsAtBoot reports whether a service is enabled.
func (s *Service) startsAtBoot(service string) bool {
	links, _ := filepath.Glob(s.Root + "/etc/rc.d/S[0-9][0-9]" + service) // the pattern is valid
	return len(links) > 0
}

// sqmShapes reports whether sqm-scripts shapes a device now, or will as soon as that comes up.
func (s *Service) sqmShapes(device string) bool {
	return s.exists(netif.SQMStateFile(device)) || s.startsAtBoot("sqm") && slices.Contains(s.sqmDevices(), device)
}
