package history

import (
	"maps"
	"math/bits"
	"slices"
	"strings"

	"aqmd/internal/quality"
	"aqmd/packet"
)

// accountID stands for a device or a class in the other records. It is used again once no record has it.
type accountID int64

const (
	// wholeLine has the WAN's own counts. In a finding or an event it means no device.
	wholeLine accountID = iota
	// others has the traffic of the devices that are unknown or forgotten.
	others
	firstAccount
)

const (
	// A new device gets an account while there are fewer than mostDevices, and a class while there are fewer than mostAccounts.
	mostDevices  = 512
	mostAccounts = 640
	// keptAccounts is how many of the latest a compaction keeps, so that there is room for new ones.
	keptAccounts = 448
	// mostAddresses of a device are kept. IPv6 takes a new one every day.
	mostAddresses = 8
)

// account is a device, or else the class of that Name.
type account struct {
	Device
	// unsaved is set if no record says so yet.
	unsaved bool
}

func (a *account) isClass() bool { return a.ID == quality.Device{} }

type accountKey struct {
	device quality.Device
	class  string
}

func (a *account) key() accountKey {
	if a.isClass() {
		return accountKey{class: a.Name}
	}
	return accountKey{device: a.ID}
}

type accounts struct {
	byID  map[accountID]*account
	byKey map[accountKey]accountID
}

func newAccounts() accounts {
	return accounts{byID: map[accountID]*account{}, byKey: map[accountKey]accountID{}}
}

func (all accounts) ids() []accountID { return slices.Sorted(maps.Keys(all.byID)) }

func (all accounts) put(id accountID, a *account) {
	all.remove(id)
	all.byID[id], all.byKey[a.key()] = a, id
}

func (all accounts) remove(id accountID) {
	if a := all.byID[id]; a != nil {
		delete(all.byKey, a.key())
		delete(all.byID, id)
	}
}

// has reports whether records may refer to an id.
func (all accounts) has(id accountID) bool { return id < firstAccount || all.byID[id] != nil }

// open returns the id of an account, which may be new, or else others if there are already so many.
func (all accounts) open(a account, most int) accountID {
	if id, known := all.byKey[a.key()]; known {
		return id
	}
	if len(all.byID) >= most {
		return others
	}
	id := firstAccount
	for all.byID[id] != nil {
		id++
	}
	all.put(id, &account{Device: a.Device, unsaved: true})
	return id
}

func (all accounts) ofClass(name string) accountID {
	return all.open(account{Device: Device{Name: name}}, mostAccounts)
}

func (all accounts) ofDevice(device quality.Device) accountID {
	if device == (quality.Device{}) {
		return wholeLine
	}
	return all.open(account{Device: Device{ID: device}}, mostDevices)
}

// update keeps a name whose lease has ended.
func (a *account) update(seen *Device) {
	if seen.Name != "" && seen.Name != a.Name {
		a.Name, a.unsaved = seen.Name, true
	}
	if seen.Class != a.Class {
		a.Class, a.unsaved = seen.Class, true
	}
	for _, address := range seen.Addresses {
		if slices.Contains(a.Addresses, address) {
			continue
		}
		// One IPv4 address replaces another. Of IPv6 addresses, the oldest gives way.
		kept := slices.Clone(a.Addresses)
		old := slices.IndexFunc(kept, func(old packet.Addr) bool { return old.Is4() == address.Is4() })
		if old >= 0 && (address.Is4() || len(kept) >= mostAddresses) {
			kept = slices.Delete(kept, old, old+1)
		}
		kept = append(kept, address)
		a.Addresses, a.unsaved = kept, true
	}
}

// appendUnsaved writes the accounts that have changed.
func (all accounts) appendUnsaved(to []byte) []byte {
	for _, id := range all.ids() {
		if a := all.byID[id]; a.unsaved {
			to = a.appendTo(to, id)
			a.unsaved = false
		}
	}
	return to
}

func (a *account) appendTo(to []byte, id accountID) []byte {
	return appendRecord(to, accountKind, span{}, func(e *encoder) {
		e.number(int64(id))
		e.text(withoutZerosAtEnd(a.ID.MAC[:]))
		e.text(withoutZerosAtEnd(a.ID.Address[:]))
		e.text(a.Name)
		e.text(a.Class)
		for _, address := range a.Addresses {
			e.text(withoutZerosAtEnd(address[:]))
		}
	})
}

func withoutZerosAtEnd(b []byte) string { return strings.TrimRight(string(b), "\x00") }

func (r record) account() (accountID, *account) {
	a := new(account)
	id := accountID(r.fields.number())
	copy(a.ID.MAC[:], r.fields.text())
	copy(a.ID.Address[:], r.fields.text())
	a.Name = r.fields.text()
	a.Class = r.fields.text()
	for r.fields.more() {
		var address packet.Addr
		copy(address[:], r.fields.text())
		a.Addresses = append(a.Addresses, address)
	}
	return id, a
}

// accountSet has a bit for each id.
type accountSet [(int(firstAccount) + mostAccounts + 7) / 8]byte

func (id accountID) isValid() bool { return id < firstAccount+mostAccounts }

func (s *accountSet) add(id accountID) { s[id/8] |= 1 << (id % 8) }

func (s *accountSet) remove(id accountID) { s[id/8] &^= 1 << (id % 8) }

func (s *accountSet) addAll(other *accountSet) {
	for i := range s {
		s[i] |= other[i]
	}
}

func (s *accountSet) ids() (ids []accountID) {
	for i, eight := range s {
		for ; eight != 0; eight &= eight - 1 {
			ids = append(ids, accountID(8*i+bits.TrailingZeros8(eight)))
		}
	}
	return ids
}
