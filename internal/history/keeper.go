package history

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"aqmd/internal/quality"
)

const (
	// backlog is how many seconds can wait while the file is read or the log compacted.
	backlog = 120
	// diskWait is how long a command waits for the disk, and closeWait how long the daemon's end does.
	diskWait  = 5 * time.Second
	closeWait = 2 * time.Second
)

// Options says where a Keeper keeps its log.
type Options struct {
	// Folder is empty for memory alone.
	Folder string
	// Brief is as in Log.
	Brief bool
	Log   *slog.Logger
}

// Keeper feeds a log, and saves it each minute. One goroutine owns the log and another the disk,
// so that neither Add nor a question ever waits for a write. Any goroutine may call its methods.
type Keeper struct {
	Options
	seconds chan *Second
	// calls are run by the log's goroutine, and saves by the disk's.
	calls chan func(*Log)
	saves chan save
	// stop is closed to end the keeper, and stopped when both goroutines have ended.
	stop, stopped chan struct{}

	totals atomic.Pointer[Totals]
	// trouble is why the history is not being saved, or nil.
	trouble  atomic.Pointer[error]
	setAside atomic.Pointer[string]
}

// save is a log's records at one time. They do not change, since the log only appends to them or replaces them.
type save struct {
	records []byte
	edition int
	// alsoRemoveDamaged is set if all is to be forgotten.
	alsoRemoveDamaged bool
	// waiting are told how it went. Each has room for that.
	waiting []chan<- error
}

// Keep starts a keeper. It returns before the file has been read.
func Keep(o Options) *Keeper {
	k := &Keeper{
		Options: o, seconds: make(chan *Second, backlog), calls: make(chan func(*Log)), saves: make(chan save, 1),
		stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	loaded := make(chan contents, 1)
	var tasks sync.WaitGroup
	tasks.Go(func() { k.serveDisk(loaded) })
	tasks.Go(func() { k.serveLog(<-loaded) })
	go func() {
		tasks.Wait()
		close(k.stopped)
	}()
	return k
}

// Add takes a second, which the caller must not change afterwards. It never waits.
func (k *Keeper) Add(s *Second) {
	select {
	case k.seconds <- s:
	default:
	}
}

// Totals returns those of the latest second, or nil before the first. It never waits.
func (k *Keeper) Totals() *Totals { return k.totals.Load() }

// Trouble returns why the history is not being saved, or nil.
func (k *Keeper) Trouble() error {
	if err := k.trouble.Load(); err != nil {
		return *err
	}
	return nil
}

// SetAside returns where a damaged file was put at the start, or "".
func (k *Keeper) SetAside() string {
	if path := k.setAside.Load(); path != nil {
		return *path
	}
	return ""
}

// Read hands the log to read, which must not keep it. The log has every second that was added before.
func (k *Keeper) Read(read func(*Log)) error {
	done := make(chan struct{})
	call := func(l *Log) {
		read(l)
		close(done)
	}
	select {
	case k.calls <- call:
		<-done
		return nil
	case <-k.stop:
		return errors.New("aqmd is stopping")
	case <-time.After(diskWait):
		return errors.New("the history is still being read: try again")
	}
}

// Forget removes some devices, and waits until the file no longer has them.
func (k *Keeper) Forget(devices []quality.Device) error {
	return k.change(save{}, func(l *Log) { l.Forget(devices) })
}

// ForgetAll empties the history, and removes the damaged files that were set aside.
func (k *Keeper) ForgetAll() error {
	k.setAside.Store(nil)
	return k.change(save{alsoRemoveDamaged: true}, (*Log).ForgetAll)
}

func (k *Keeper) change(s save, change func(*Log)) error {
	saved := make(chan error, 1)
	s.waiting = []chan<- error{saved}
	err := k.Read(func(l *Log) {
		change(l)
		k.send(l, s)
	})
	if err != nil {
		return err
	}
	select {
	case err = <-saved:
	case <-time.After(diskWait):
		err = errors.New("the disk is slow, and aqmd goes on trying")
	}
	if err != nil {
		return fmt.Errorf("it is forgotten in memory, but the folder could not be brought up to date: %w", err)
	}
	return nil
}

// Close saves the present minute too. It gives up on a disk that takes too long.
func (k *Keeper) Close() {
	close(k.stop)
	select {
	case <-k.stopped:
	case <-time.After(closeWait):
		k.Log.Warn("the disk is too slow to save the last of the history")
	}
}

func (k *Keeper) serveLog(c contents) {
	defer close(k.saves)
	l := NewLog(c.records)
	l.Brief = k.Brief
	if !c.isWhole {
		l.Compact() // that drops what refers to an account whose own record was lost
	}
	k.send(l, save{})
	for {
		select {
		case s := <-k.seconds:
			k.add(l, s)
		case call := <-k.calls:
			k.catchUp(l)
			call(l)
		case <-k.stop:
			k.catchUp(l)
			l.Flush()
			k.send(l, save{})
			return
		}
	}
}

func (k *Keeper) catchUp(l *Log) {
	for range len(k.seconds) {
		k.add(l, <-k.seconds)
	}
}

func (k *Keeper) add(l *Log, s *Second) {
	edition, length := l.edition, len(l.records)
	l.Add(s)
	k.totals.Store(new(l.Totals(s)))
	if l.edition != edition || len(l.records) != length {
		k.send(l, save{})
	}
}

// send takes the place of an earlier save that the disk has not begun.
func (k *Keeper) send(l *Log, s save) {
	s.records, s.edition = l.records, l.edition
	select {
	case earlier := <-k.saves:
		s.waiting = append(s.waiting, earlier.waiting...)
		s.alsoRemoveDamaged = s.alsoRemoveDamaged || earlier.alsoRemoveDamaged
	default:
	}
	k.saves <- s
}

func (k *Keeper) serveDisk(loaded chan<- contents) {
	f, c, unusable := k.load()
	k.noteTrouble(unusable)
	loaded <- c
	if f != nil {
		defer f.close()
	}
	// The log's first edition is the file's, and any other replaces it.
	edition, length := 0, len(c.records)
	for s := range k.saves {
		err := unusable
		if f != nil {
			err = f.save(s, edition, length)
			k.noteTrouble(err)
		}
		if err == nil {
			edition, length = s.edition, len(s.records)
		}
		for _, waiter := range s.waiting {
			waiter <- err
		}
	}
}

// load returns a nil folder for memory alone.
func (k *Keeper) load() (*folder, contents, error) {
	if k.Folder == "" {
		return nil, contents{}, nil
	}
	f, err := openFolder(k.Folder)
	if err != nil {
		return nil, contents{}, err
	}
	c, err := f.load()
	if err != nil {
		f.close()
		return nil, c, err
	}
	if c.setAside != "" {
		k.setAside.Store(&c.setAside)
		k.Log.Warn("the history was damaged, so it is set aside, and aqmd goes on with its sound records", "file", c.setAside)
	}
	return f, c, nil
}

// save brings a file up to date that has so much of an edition.
func (f *folder) save(s save, edition, length int) error {
	if s.alsoRemoveDamaged {
		if err := f.removeDamaged(); err != nil {
			return err
		}
	}
	if s.edition != edition {
		return f.replace(s.records)
	}
	if len(s.records) == length {
		return nil
	}
	err := f.extend(length, s.records[length:])
	if errors.Is(err, errChanged) {
		return f.replace(s.records)
	}
	return err
}

func (k *Keeper) noteTrouble(err error) {
	if errors.Is(err, unix.EROFS) {
		err = fmt.Errorf("%w (under systemd, leave state out, or add the folder to ReadWritePaths)", err)
	}
	switch before := k.Trouble(); {
	case err != nil && before == nil:
		k.Log.Warn("the history is kept in memory only", "cause", err)
	case err == nil && before != nil:
		k.Log.Info("the history is saved again")
	}
	k.trouble.Store(&err)
}
