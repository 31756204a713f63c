// Package login keeps the page's password and token, and the sessions of those who have logged in.
package login

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"
	"unicode/utf8"

	"golang.org/x/crypto/bcrypt"
	"golang.org/x/time/rate"
)

const (
	shortestPassword = 8
	// SessionLife is how long a login lasts. A restart ends it too.
	SessionLife = 30 * 24 * time.Hour
	// mostSessions has room for a family's devices. A further login ends the oldest.
	mostSessions = 32

	// One address gets triesAtOnce, and then one each tryGap. All together get allTriesFactor times as many.
	triesAtOnce    = 5
	tryGap         = time.Minute
	allTriesFactor = 6
)

// The ways in which a login fails.
var (
	ErrWrongPassword = errors.New("that is not the password")
	ErrTooManyTries  = errors.New("there have been too many tries: wait a minute")
)

// secrets is the file. Either may be empty.
type secrets struct {
	Password string `json:"password_bcrypt,omitempty"`
	Token    string `json:"token_sha256,omitempty"`
}

type session struct {
	began time.Time
	// password is the hash that was in force, so that a new password ends it.
	password string
}

// Gate says who may see and change the devices. Any goroutine may call its methods.
type Gate struct {
	path string
	// hashing keeps guesses from taking more than one core.
	hashing sync.Mutex

	mu sync.Mutex
	// sessions goes by the digests of their cookies.
	sessions map[string]session
	allTries *rate.Limiter
	tries    map[netip.Addr]*rate.Limiter
}

// NewGate returns one that keeps its file in a folder. It reads that anew each time, since several daemons may share it.
func NewGate(folder string) *Gate {
	return &Gate{
		path: filepath.Join(folder, "login"), sessions: map[string]session{}, tries: map[netip.Addr]*rate.Limiter{},
		allTries: rate.NewLimiter(rate.Every(tryGap/allTriesFactor), triesAtOnce*allTriesFactor),
	}
}

// read returns none after any error, which closes the login.
func (g *Gate) read() (s secrets) {
	data, err := os.ReadFile(g.path)
	if err != nil || json.Unmarshal(data, &s) != nil {
		return secrets{}
	}
	return s
}

func (g *Gate) change(change func(*secrets)) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.read()
	change(&s)
	data, err := json.Marshal(s)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(g.path), 0o755); err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(g.path), "login.new-")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(file.Name()) }() // it is gone after the renaming
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), g.path)
}

func digest(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}

// HasPassword reports whether anyone can log in.
func (g *Gate) HasPassword() bool { return g.read().Password != "" }

// SetPassword ends all sessions. The empty password turns the login off.
func (g *Gate) SetPassword(password string) error {
	if password == "" {
		return g.change(func(s *secrets) { s.Password = "" })
	}
	if utf8.RuneCountInString(password) < shortestPassword {
		return fmt.Errorf("a password needs at least %d characters", shortestPassword)
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost)
	if errors.Is(err, bcrypt.ErrPasswordTooLong) {
		return errors.New("a password has at most 72 bytes")
	}
	if err != nil {
		return err
	}
	return g.change(func(s *secrets) { s.Password = string(hash) })
}

// NewToken replaces the earlier one. Only its digest is kept.
func (g *Gate) NewToken() (string, error) {
	token := rand.Text()
	return token, g.change(func(s *secrets) { s.Token = digest(token) })
}

// RevokeToken leaves none.
func (g *Gate) RevokeToken() error { return g.change(func(s *secrets) { s.Token = "" }) }

// AcceptsToken needs no limit on tries, since a token has 128 random bits.
func (g *Gate) AcceptsToken(token string) bool {
	return subtle.ConstantTimeCompare([]byte(digest(token)), []byte(g.read().Token)) == 1
}

// mayTry counts a try of an address.
func (g *Gate) mayTry(from netip.Addr) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	// An address stays listed for some minutes after a try, so allTries bounds the list too.
	maps.DeleteFunc(g.tries, func(_ netip.Addr, l *rate.Limiter) bool { return l.Tokens() >= triesAtOnce })
	own := g.tries[from]
	if own == nil {
		own = rate.NewLimiter(rate.Every(tryGap), triesAtOnce)
	}
	// One who has used up their own tries takes no more of everyone's.
	if own.Tokens() < 1 || !g.allTries.Allow() {
		return false
	}
	g.tries[from] = own
	return own.Allow()
}

// LogIn returns the value of a new session's cookie.
func (g *Gate) LogIn(from netip.Addr, password string) (cookie string, err error) {
	if !g.mayTry(from) {
		return "", ErrTooManyTries
	}
	hash := g.read().Password
	g.hashing.Lock()
	err = bcrypt.CompareHashAndPassword([]byte(hash), []byte(password))
	g.hashing.Unlock()
	if err != nil {
		return "", ErrWrongPassword
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.tries, from)
	if len(g.sessions) >= mostSessions {
		byAge := func(a, b string) int { return g.sessions[a].began.Compare(g.sessions[b].began) }
		delete(g.sessions, slices.MinFunc(slices.Collect(maps.Keys(g.sessions)), byAge))
	}
	cookie = rand.Text()
	g.sessions[digest(cookie)] = session{began: time.Now(), password: hash}
	return cookie, nil
}

// AcceptsCookie reports whether it is that of a session that goes on.
func (g *Gate) AcceptsCookie(cookie string) bool {
	g.mu.Lock()
	s, found := g.sessions[digest(cookie)]
	g.mu.Unlock()
	return found && time.Since(s.began) < SessionLife && s.password == g.read().Password
}

// LogOut ends a cookie's session.
func (g *Gate) LogOut(cookie string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.sessions, digest(cookie))
}
