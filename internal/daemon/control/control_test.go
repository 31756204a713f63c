package control

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"aqmd/internal/config"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// echo serves a daemon that answers with the first setting's value, and refuses a request without one.
func echo(t *testing.T, listener net.Listener) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() {
		Serve(ctx, listener, func(r Request) (Response, error) {
			if len(r.Settings) == 0 {
				return Response{}, errors.New("nothing to change")
			}
			return Response{Text: r.Settings[0].Values[0]}, nil
		})
	})
	stop = func() {
		cancel()
		serving.Wait()
	}
	t.Cleanup(stop)
	return stop
}

var setUpload = Request{Command: Set, Settings: []config.Setting{config.Flag("upload", "upload.rate", "5mbit")}}

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("the error is %v, want %q", err, want)
	}
}

func TestARequestIsAnsweredOnAPrivateSocket(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "s")
	listener, err := Listen(path)
	must(t, err)
	stop := echo(t, listener)

	response, err := Ask(path, setUpload)
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	if response.Text != "5mbit" || info.Mode().Perm() != 0o600 {
		t.Errorf("the answer is %+v, and the mode %v", response, info.Mode())
	}
	_, err = Ask(path, Request{Command: Set})
	expectError(t, err, "nothing to change")
	if _, err := Listen(path); !errors.Is(err, ErrInUse) {
		t.Errorf("a second daemon gets %v", err)
	}

	// A client that never speaks must not hold up the end.
	silent, err := net.Dial("unix", path)
	must(t, err)
	defer func() { must(t, silent.Close()) }()
	stop()
	_, err = Ask(path, setUpload)
	expectError(t, err, "aqmd is not running")
}

func TestOnlyADeadSocketIsReplaced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	must(t, err)
	dead.SetUnlinkOnClose(false)
	must(t, dead.Close())
	listener, err := Listen(path)
	must(t, err)
	must(t, listener.Close())

	must(t, os.WriteFile(path, []byte("notes"), 0o600))
	_, err = Listen(path)
	expectError(t, err, "another kind of file")
}

func TestAClientFindsTheOnlyDaemon(t *testing.T) {
	t.Setenv("RUNTIME_DIRECTORY", t.TempDir())
	_, err := Ask("", setUpload)
	expectError(t, err, "there is no socket")

	for _, wan := range []string{"eth0", "eth1"} {
		listener, err := ListenDefault(wan)
		must(t, err)
		echo(t, listener)
		_, err = Ask("", setUpload)
		if wan == "eth0" {
			must(t, err)
		} else {
			expectError(t, err, "several daemons")
		}
	}
}
