// Package doctor checks whether a host can shape, and names the cure for what is wrong.
package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/ti-mo/conntrack"
	"golang.org/x/sys/unix"

	"aqmd/internal/netif"
	"aqmd/tun"
)

type grade string

const (
	pass    grade = "ok"
	warning grade = "warn"
	failure grade = "FAIL"
)

type finding struct {
	grade         grade
	subject, text string
}

// Findings is the outcome of each check.
type Findings []finding

// note records err at the given grade, or else that all is well.
func (f *Findings) note(subject string, ifWrong grade, err error, ifWell string) {
	if err == nil {
		*f = append(*f, finding{grade: pass, subject: subject, text: ifWell})
	} else {
		*f = append(*f, finding{grade: ifWrong, subject: subject, text: err.Error()})
	}
}

// Failed reports whether aqmd would not start.
func (f Findings) Failed() bool {
	return slices.ContainsFunc(f, func(one finding) bool { return one.grade == failure })
}

func (f Findings) String() string {
	var out strings.Builder
	for _, one := range f {
		fmt.Fprintf(&out, "%-4s  %-14s %s\n", one.grade, one.subject, one.text)
	}
	return out.String()
}

// Examine checks the host and the interface wan. An empty wan means the interface of the default route.
// If it is to be bridged, aqmd brings it up itself.
func Examine(wan string, bridged bool) (f Findings) {
	release, err := checkKernel()
	f.note("kernel", warning, err, release)
	for _, requirement := range tun.Requirements() {
		f.note(requirement.Name, failure, requirement.Check(), "usable")
		if f.Failed() {
			break // the rest would only fail for the same reason
		}
	}
	privileged := !f.Failed()
	if privileged {
		if err := checkServiceAccess(systemdFolder, netif.ClonePath); err != nil {
			f.note("service", warning, err, "")
		}
		f.note("tc hooks", failure, tun.CheckClassifier(), "usable")
		f.note("conntrack", warning, checkConntrack(), "hosts behind NAT can be told apart")
	}
	f.examineInterface(cmp.Or(wan, netif.DefaultRouteInterface()), privileged, bridged)
	return f
}

// NoteBridge adds why the two ports cannot be joined, or with nil that they can.
func (f *Findings) NoteBridge(err error) {
	f.note("bridge", failure, err, "the two ports can be joined")
}

func checkKernel() (string, error) {
	var name unix.Utsname
	if err := unix.Uname(&name); err != nil {
		return "", err
	}
	release := unix.ByteSliceToString(name.Release[:])
	var major, minor int
	if _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); err == nil && slices.Compare([]int{major, minor}, []int{5, 15}) < 0 {
		return "", fmt.Errorf("%s is older than 5.15, which aqmd is written for: upgrade it", release)
	}
	return "Linux " + release, nil
}

const systemdFolder = "/run/systemd/system"

// checkServiceAccess finds a device that root can open and the service's own user cannot, if systemd runs.
func checkServiceAccess(systemdFolder, device string) error {
	const othersReadAndWrite = 0o006
	_, noSystemd := os.Stat(systemdFolder)
	info, noDevice := os.Stat(device)
	if noSystemd == nil && noDevice == nil && info.Mode()&othersReadAndWrite != othersReadAndWrite {
		return fmt.Errorf("the service runs as a user of its own, who cannot open %s: run \"chmod 0666 %[1]s\"", device)
	}
	return nil
}

func checkConntrack() error {
	conn, err := conntrack.Dial(nil)
	if err == nil {
		_, err = conn.StatsGlobal()
		err = errors.Join(err, conn.Close())
	}
	if err != nil {
		return fmt.Errorf("hosts behind NAT would count as one: run \"modprobe nf_conntrack_netlink\" (%w)", err)
	}
	return nil
}
