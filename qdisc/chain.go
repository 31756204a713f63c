package qdisc

// chain is a doubly linked list whose items hold their own links, so that it allocates nothing.
type chain[T hostFlow | hostServer | hostShare] struct {
	head, tail *link[T]
	length     int
}

// link is an item's place on one chain at a time.
type link[T hostFlow | hostServer | hostShare] struct {
	item           *T
	on             *chain[T] // nil while on none
	next, previous *link[T]
}

// first returns the item at the head, or nil.
func (c *chain[T]) first() *T {
	if c.head == nil {
		return nil
	}
	return c.head.item
}

// last returns the item at the tail, or nil.
func (c *chain[T]) last() *T {
	if c.tail == nil {
		return nil
	}
	return c.tail.item
}

// push moves l to the tail, from whatever chain it is on.
func (c *chain[T]) push(l *link[T]) {
	if c.tail == l {
		return
	}
	l.leave()
	l.on, l.previous = c, c.tail
	if c.tail == nil {
		c.head = l
	} else {
		c.tail.next = l
	}
	c.tail = l
	c.length++
}

// leave takes l off its chain, if it is on one.
func (l *link[T]) leave() {
	c := l.on
	if c == nil {
		return
	}
	if l.previous == nil {
		c.head = l.next
	} else {
		l.previous.next = l.next
	}
	if l.next == nil {
		c.tail = l.previous
	} else {
		l.next.previous = l.previous
	}
	c.length--
	l.on, l.next, l.previous = nil, nil, nil
}
