package leases

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"unicode"
)

const keaHeader = "address,hwaddr,client_id,valid_lifetime,expire,subnet_id,fqdn_fwd,fqdn_rev,hostname,state,user_context,pool_id\n"

// In each of these, the tablet has moved from .9 to .40, and a lease of "gone" has ended.
var serversFiles = map[string]string{
	"dnsmasq": "1700000000 02:00:00:00:00:09 192.168.1.8 gone *\n1800000100 02:00:00:00:00:40 192.168.1.40 Emmas-iPad *\n",
	"odhcpd": "# br-lan 020000000009 ipv4 gone 1700000000 8 32 192.168.1.8/32\n192.168.1.40\tEmmas-iPad.lan\tEmmas-iPad\n" +
		"# br-lan 020000000040 ipv4 Emmas-iPad 1800000100 28 32 192.168.1.40/32\n",
	"Kea": keaHeader + "192.168.1.8,02:00:00:00:00:09,,3600,1700000000,1,0,0,gone,0,,0\n" +
		"192.168.1.9,02:00:00:00:00:40,,3600,1800000100,1,0,0,emmas-ipad.home.arpa.,0,,0\n" +
		"192.168.1.9,02:00:00:00:00:40,,0,1800000100,1,0,0,emmas-ipad.home.arpa.,0,,0\n" +
		"192.168.1.40,02:00:00:00:00:40,,3600,1800000100,1,0,0,emmas-ipad.home.arpa.,0,,0\n",
	"ISC": `# The format of this file is documented in dhcpd.leases(5).
lease 192.168.1.8 { ends 3 2020/01/01 00:00:00; binding state active; client-hostname "gone"; }
lease 192.168.1.9 { ends never; binding state active; hardware ethernet 02:00:00:00:00:40; client-hostname "Emmas-iPad"; }
lease 192.168.1.9 { binding state free; ends never; hardware ethernet 02:00:00:00:00:40; }
lease 192.168.1.40 {
  ends epoch 1800000100; # a date
  binding state active;
  next binding state free;
  hardware ethernet 02:00:00:00:00:40;
  uid "\001};";
  client-hostname "Emmas-iPad";
}
lease 192.168.1.41 {
  client-hostname "gone";`,
	"OpenWrt": "config dnsmasq\n\toption domain 'lan'\nconfig host\n\toption name 'gone'\n\toption enable '0'\n" +
		"config host\n\toption name 'Emmas-iPad'\n\tlist mac '02:00:00:00:00:40'\n\toption ip '192.168.1.40'\n",
}

func describe(hosts []Host) (text string) {
	for _, h := range hosts {
		text += fmt.Sprintf("%v %x;", h.Address, h.MAC[:])
	}
	return text
}

func TestEachServersFileGivesTheSameDevice(t *testing.T) {
	for server, text := range serversFiles {
		for _, saved := range []string{text, "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")} {
			leases, err := Read([]string{write(t, saved)}, now)
			if got := describe(leases.Named("Emma’s iPad")); got != "192.168.1.40 020000000040;" || len(leases.Names()) != 1 || err != nil {
				t.Errorf("%s gives %s and %q; %v", server, got, leases.Names(), err)
			}
		}
	}
}

func TestKeasEarlierFileCounts(t *testing.T) {
	path := write(t, keaHeader)
	if err := os.WriteFile(path+".2", []byte(serversFiles["Kea"]), 0o600); err != nil {
		t.Fatal(err)
	}
	if leases, err := Read([]string{path}, now); len(leases.Named("emmas-ipad")) != 1 {
		t.Errorf("the names are %q; %v", leases.Names(), err)
	}
}

func TestAFileWithoutNamesIsPointedOutAndTheOthersAreUsed(t *testing.T) {
	leases, err := Read([]string{write(t, "nameserver 192.0.2.1\n"), write(t, serversFiles["dnsmasq"])}, now)
	if err == nil || !strings.Contains(err.Error(), "gives no names") || len(leases.Names()) != 1 {
		t.Errorf("the names are %q; %v", leases.Names(), err)
	}
}

func FuzzLeases(f *testing.F) {
	for _, text := range serversFiles {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		static, _ := staticHosts(text)
		for _, hosts := range [][]Host{lineHosts(text), iscHosts(text), keaJournal(text), static} {
			for _, name := range newLeases(hosts, now).Names() {
				if strings.ContainsFunc(name, unicode.IsControl) {
					t.Errorf("a name is %q", name)
				}
			}
		}
	})
}
