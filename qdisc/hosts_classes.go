package qdisc

// What host queues do as one class among several, so that all hosts get equal shares whichever classes they are in.
// The class is charged only for the host that has had the most, and the others' packets ride along.
// A host's share pays for what the host sends in other classes too.

// hostAccount is what one host has sent in one tin, in all classes together.
type hostAccount struct {
	shares int
	sent   Bytes
}

// hostAccounts has an account for each host that has a share. It is nil where classes do not share by host.
type hostAccounts map[tinKey]*hostAccount

// classPart is a share's part in the sharing between classes.
type classPart struct {
	account *hostAccount
	// paid is how much of the account the share has paid for.
	paid Bytes
	// had is what the share has been charged, on the scale of its queues' mostHad.
	had Bytes
}

func (all hostAccounts) join(s *hostShare) {
	if all == nil {
		return
	}
	if all[s.key] == nil {
		all[s.key] = new(hostAccount)
	}
	s.account = all[s.key]
	s.account.shares++
	s.paid = s.account.sent
}

func (all hostAccounts) leave(s *hostShare) {
	if s.account == nil {
		return
	}
	s.account.shares--
	if s.account.shares == 0 {
		delete(all, s.key)
	}
}

// chargeHost counts the packet that has just been served against its host's one share. It returns what the class is to be charged.
func (c *hostQueues) chargeHost(cost Bytes) Bytes {
	s := c.servedShare
	cost += s.payForOtherClasses(cost)
	// A class counts for at most a crowd of hosts, or a stream of forged ones would all ride along for free.
	least := cost/crowd + 1
	if c.isBesideHeavierTin(s.tin) {
		return least
	}
	// A host that uses less than its share falls behind, though by no more than it may send at once.
	divisor := s.divisor()
	s.had = max(s.had, c.mostHad-divisor*(s.tin.grant()+overdraft)) + divisor*cost
	step := max(s.had-c.mostHad, least)
	c.mostHad += step
	return step
}

// payForOtherClasses counts a packet in the host's account. It charges the share for what the host has
// sent elsewhere, and returns that. So that none of the host's shares can starve another, that is at
// most the packet's own cost for each of them.
func (s *hostShare) payForOtherClasses(cost Bytes) Bytes {
	account := s.account
	others := Bytes(account.shares - 1)
	// What the host sent more than two rounds ago has had no rival here.
	s.paid = max(s.paid, account.sent-2*others*max(s.tin.grant(), cost))
	extra := min(account.sent-s.paid, others*cost)
	account.sent += cost
	s.paid += cost + extra
	s.deficit -= extra
	return extra
}

// isBesideHeavierTin reports whether a tin with more weight has packets to send. That one's hosts then set the class's pace.
func (c *hostQueues) isBesideHeavierTin(own *hostTin) bool {
	for _, t := range c.tins {
		if t.plan.weight > own.plan.weight && t.active() && t.Queued.Packets > 0 {
			return true
		}
	}
	return false
}

// divisor is more than 1 for a share that has only a part of a host's within its class, so that it has between classes too.
func (s *hostShare) divisor() Bytes {
	switch {
	case s.key&unsureKey != 0:
		return unsureDivisor
	case s.tin.plan == bulkTin:
		return bestEffortTin.weight / bulkTin.weight
	}
	return 1
}

// sparseFlowWaits reports whether some flow would be served ahead of its host's turn.
func (c *hostQueues) sparseFlowWaits(now Time) bool {
	for i := range c.hostTins {
		express := &c.hostTins[i].express
		for s := express.first(); s != nil; s = express.first() {
			if c.tryExpress(s, now) != nil {
				return true
			}
		}
	}
	return false
}
