package sim

// agenda is a heap of flows, with the one that is due first on top.
type agenda []*flow

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].dueAt < a[j].dueAt }

func (a agenda) Swap(i, j int) {
	a[i], a[j] = a[j], a[i]
	a[i].place = i
	a[j].place = j
}

// Push takes a *flow.
func (a *agenda) Push(x any) {
	f, _ := x.(*flow)
	f.place = len(*a)
	*a = append(*a, f)
}

// Pop completes heap.Interface.
func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}
