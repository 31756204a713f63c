package sqm

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"aqmd/internal/config"
)

const (
	qosmateFile = `config settings 'settings'
	option WAN 'eth1'
	option DOWNRATE '85000'
	option UPRATE '18000'
	option ROOT_QDISC 'hfsc'
config advanced 'advanced'
	option COMMON_LINK_PRESETS 'docsis'
	option ACKRATE '900'
`
	qosmateRules = `config hfsc 'hfsc'
	option gameqdisc 'pfifo'
config rule
	option name 'Console'
	option proto 'udp'
	list src_ip '192.168.1.208'
	option class 'cs5'
config rule
	option name 'Torrents'
	list dest_port '6881-6889'
	list src_ip '@pcs'
	option class 'cs1'
config rule
	option name 'Not web'
	list dest_port '!=443'
	option class 'cs1'
config rule
	option name 'Typo'
	list src_ip 'console'
	option class 'ef'
config ipset
	option name 'pcs'
	list ip4 '192.168.1.10'
config ratelimit
	option name 'Guests'
	list target '192.168.2.0/24'
	option download_limit '3000'
`
	qosifyFile = `config defaults
	option dscp_icmp '+besteffort'
config class bulk
	option egress LE
config interface wan
	option name wan
	option bandwidth_up 20mbit
	option bandwidth_down 100mbit
	option overhead_type docsis
	option options 'ether-vlan rtt 50ms'
`
	qosifyList = "# DNS\ntcp:53 CS5\ntcp:5353 +CS5\nudp:3478 AF41\ndns:*.steamcontent.com bulk\ndns:/^cdn[0-9]+ bulk\n1.1.1.1 EF\n"
)

// importAll takes names and texts in turn. It returns the settings on one line, without comments and quotes.
func importAll(t *testing.T, format Format, files ...string) (settings, notes string, err error) {
	t.Helper()
	request := Request{Format: format}
	folder := t.TempDir()
	for i := 0; i < len(files); i += 2 {
		path := filepath.Join(folder, files[i])
		if err := os.WriteFile(path, []byte(files[i+1]), 0o644); err != nil {
			t.Fatal(err)
		}
		request.Paths = append(request.Paths, path)
	}
	text, list, err := Import(request)
	if err != nil {
		return "", "", err
	}
	if _, err := config.Parse("imported", text); err != nil && format == TOML {
		t.Errorf("%v in:\n%s", err, text)
	}
	var words []string
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, "#") {
			words = append(words, strings.Fields(strings.NewReplacer(`"`, "", "'", "", " = ", "=").Replace(line))...)
		}
	}
	return strings.Join(words, " "), strings.Join(list, "\n"), nil
}

func TestOtherShapersFiles(t *testing.T) {
	for name, c := range map[string]struct {
		files []string
		want  string
		notes []string
	}{
		"cake-autorate 1.x": {
			files: []string{"config.sh", "ul_if=wwan0\nmin_ul_shaper_rate_kbps=2000\ncase \"$ul_if\" in\n\t\\veth*) max_ul_shaper_rate_kbps=1 ;;\nesac\n" +
				"if (( $debug )) ; then echo hi; fi\nmax_ul_shaper_rate_kbps=12000\n"},
			want:  "wan=wwan0 [upload] rate=2mbit..12mbit [download] rate=5mbit..80mbit",
			notes: []string{"config.sh:3: the file's shell logic was not run"},
		},
		"cake-autorate's first names": {
			files: []string{"config.sh", "ul_if=wan\nmin_ul_rate=25000\nmax_ul_rate=35000\n"},
			want:  "wan=wan [upload] rate=25mbit..35mbit [download] rate=5mbit..80mbit",
			notes: []string{"both ends of the download's range"},
		},
		"QoSmate with a framing for each discipline": {
			files: []string{"qosmate", "config settings\noption WAN eth1\noption UPRATE 1000\noption ROOT_QDISC hfsc\n" +
				"config hfsc\noption LINKTYPE DOCSIS\noption OH 25\nconfig cake\noption COMMON_LINK_PRESETS ethernet\n"},
			want: "wan=eth1 overhead=docsis overhead 25 [upload] rate=1mbit",
		},
		"darkmoon": {
			files: []string{"darkmoon", "config darkmoon dsl\noption enabled 1\noption ul_if pppoe-wan\noption link_layer pppoe-llcsnap\n"},
			want:  "wan=pppoe-wan overhead=pppoe-llcsnap [upload] rate=5mbit..35mbit [download] rate=5mbit..80mbit",
			notes: []string{"darkmoon"},
		},
		"OpenMPTCProuter": {
			files: []string{"sqm", "config queue\noption enabled 1\noption interface eth1\noption script piece_of_cake.qos\noption autorate 1\n" +
				"option upload 6500\noption min_upload 1000\noption max_upload 10000\noption download 0\n"},
			want: "wan=eth1 [upload] rate=1mbit..10mbit qdisc=cake besteffort nat",
		},
		"sqm-autorate": {
			files: []string{"sqm-autorate", "config network\noption upload_interface eth1\noption download_interface ifb4eth1\noption upload_base_kbits 5000\n" +
				"option download_base_kbits 40000\noption download_min_percent 25\nconfig advanced_settings\noption high_load_level 0.8\n"},
			want:  "wan=eth1 [upload] rate=1mbit..5mbit [download] rate=10mbit..40mbit",
			notes: []string{"sqm-autorate may rise", `high_load_level "0.8" is not carried over`},
		},
		"QoSmate": {
			files: []string{"qosmate", qosmateFile + qosmateRules},
			want: "wan=eth1 overhead=docsis [upload] rate=18mbit [download] rate=85mbit " +
				"[[class]] name=Guests hosts=[192.168.2.0/24] download.max_each=3mbit " +
				"[[class]] name=Torrents hosts=[192.168.1.10] ports=[6881-6889] priority=low " +
				"[[class]] name=Console hosts=[192.168.1.208] protocols=[udp] priority=high",
			notes: []string{"Converted from QoSmate", `ACKRATE "900" is not`, `section "hfsc hfsc" is not`, `rule "Not web" is not`, `"console" is not an address`},
		},
		"QoSmate with its automatic rate": {
			files: []string{"qosmate", qosmateFile + "config autorate\noption enabled 1\noption min_ul_rate 4000\noption max_ul_rate 19000\n"},
			want:  "wan=eth1 overhead=docsis [upload] rate=4mbit..19mbit [download] rate=auto",
		},
		"qosify": {
			files: []string{"00-defaults.conf", qosifyList, "qosify", qosifyFile},
			want: "wan=wan overhead=docsis ether-vlan [upload] rate=20mbit qdisc=cake diffserv4 nat dual-srchost rtt 50ms " +
				"[download] rate=100mbit qdisc=cake diffserv4 nat dual-dsthost rtt 50ms " +
				"[[class]] name=EF addresses remote=[1.1.1.1] priority=high " +
				"[[class]] name=bulk sites domains=[steamcontent.com] priority=low " +
				"[[class]] name=CS5 tcp protocols=[tcp] ports=[53, 5353] priority=high",
			notes: []string{"Converted from qosify", "dscp_icmp", "AF41 lies between", "no patterns", "logical interface"},
		},
		"wondershaper": {
			files: []string{"wondershaper.conf", "[wondershaper]\nIFACE=\"eth0\"\nDSPEED=\"2048\"\nUSPEED=\"512\"\nHIPRIODST=()\nCOMMONOPTIONS=()\n" +
				"NOPRIOHOSTSRC=(80);\nNOPRIOPORTDST=(873 6881);\n"},
			want:  "wan=eth0 [upload] rate=512kbit [download] rate=2048kbit [[class]] name=NOPRIOPORTDST ports=[873, 6881] priority=low",
			notes: []string{"Converted from wondershaper", `rule "NOPRIOHOSTSRC" is not`},
		},
		"networkd": {
			files: []string{
				"ifb.network", "[Match]\nName=ifb4eth0\n[CAKE]\nBandwidth=0.1G\nOverheadBytes=34\nCompensationMode=ptm\nWash=yes\n",
				"wan.network", "[Match]\nName = eth0\n[Network]\nDHCP=yes\n[CAKE]\nBandwidth=20M\nOverheadBytes=34\nCompensationMode=ptm\n" +
					"FlowIsolationMode=dual-src-host\nNAT=true\nAckFilter=aggressive\nRTTSec=50ms\nFirewallMark=255\n",
			},
			want: "wan=eth0 overhead=overhead 34 ptm [upload] rate=20mbit qdisc=cake dual-srchost nat ack-filter-aggressive rtt 50ms " +
				"[download] rate=100mbit qdisc=cake wash",
			notes: []string{"Converted from systemd-networkd", `FirewallMark "255" is not`},
		},
	} {
		got, notes, err := importAll(t, TOML, c.files...)
		if got != c.want {
			t.Errorf("%s: %v\n got %s\nwant %s", name, err, got, c.want)
		}
		for _, phrase := range c.notes {
			if !strings.Contains(notes, phrase) {
				t.Errorf("%s: no note says %q:\n%s", name, phrase, notes)
			}
		}
	}
}

func TestUCIKeepsALogicalInterfaceAndItsClasses(t *testing.T) {
	got, _, err := importAll(t, UCI, "qosify", qosifyFile, "list.conf", "udp:27015 EF\n")
	for _, want := range []string{"option interface wan ", "config class list wan wan option name EF udp list protocols udp list ports 27015 option priority high"} {
		if !strings.Contains(got, want) {
			t.Errorf("%s lacks %q; %v", got, want, err)
		}
	}
}

func TestARefusalSaysWhoseFileItIs(t *testing.T) {
	for text, want := range map[string]string{
		qosifyList:             "these are rules of qosify",
		"[Match]\nName=eth0\n": "systemd-networkd without a [CAKE] section",
		"[Match]\nName=en*\n[CAKE]\nBandwidth=20M\n": "systemd-networkd names no single interface",
		"[CAKE]\nBandwidth=fast\n":                   `Bandwidth: "fast" is not a rate`,
	} {
		if _, _, err := importAll(t, TOML, "file", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}
