package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// ErrNotRunning is wrapped by the error about a daemon that is not there.
var ErrNotRunning = errors.New("aqmd is not running")

// Ask sends a request to the daemon at path, or with an empty path to the only one that runs.
func Ask(path string, request Request) (response Response, err error) {
	if path == "" {
		path, err = findSocket()
		if err != nil {
			return Response{}, err
		}
	}
	conn, err := net.DialTimeout("unix", path, exchangeTimeout)
	if errors.Is(err, fs.ErrPermission) {
		return Response{}, fmt.Errorf("only aqmd's own user may use %s: use sudo (%w)", path, fs.ErrPermission)
	} else if err != nil {
		return Response{}, fmt.Errorf("%w: nothing answers on %s", ErrNotRunning, path)
	}
	defer func() { _ = conn.Close() }()
	err = errors.Join(conn.SetDeadline(time.Now().Add(exchangeTimeout)), json.NewEncoder(conn).Encode(request))
	if err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(&response)
	}
	if err != nil {
		return Response{}, fmt.Errorf("aqmd does not answer on %s: %w", path, err)
	}
	if response.Error != "" {
		return response, errors.New(response.Error)
	}
	return response, nil
}

// UsualSockets lists the default folder, and those of systemd's instances beside it.
func UsualSockets() []string {
	paths, _ := filepath.Glob(defaultFolder() + "*/*.sock") // the pattern is valid
	return paths
}

func findSocket() (string, error) {
	paths, err := FindSockets()
	if err == nil && len(paths) > 1 {
		err = errors.New("several daemons are running: give --socket with one of " + strings.Join(paths, ", "))
	}
	if err != nil {
		return "", err
	}
	return paths[0], nil
}

// FindSockets returns those of the daemons in this network namespace, or if there are none, of all. Without any it fails.
func FindSockets() ([]string, error) {
	paths := UsualSockets()
	if folder := os.Getenv("RUNTIME_DIRECTORY"); folder != "" {
		paths, _ = filepath.Glob(filepath.Join(folder, "*.sock")) // systemd's path has no pattern in it
	}
	if len(paths) == 1 {
		return paths, nil
	}
	var live, near []string
	for _, path := range paths {
		response, err := Ask(path, Request{Command: Identify})
		if errors.Is(err, ErrNotRunning) {
			continue
		}
		live = append(live, path)
		if err != nil || response.Namespace == ownNamespace() {
			near = append(near, path)
		}
	}
	switch {
	case len(live) == 0:
		return nil, fmt.Errorf("%w: there is no socket in %s (if it has another, give --socket)", ErrNotRunning, defaultFolder())
	case len(near) == 0:
		return live, nil
	}
	return near, nil
}

// Await returns once a daemon that is being started answers at path, or after some seconds.
func Await(path string) {
	const patience, pause = 8 * time.Second, 100 * time.Millisecond
	for began := time.Now(); time.Since(began) < patience; time.Sleep(pause) {
		if _, err := Ask(path, Request{Command: Identify}); err == nil {
			return
		}
	}
}
