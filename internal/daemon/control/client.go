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

var errNotRunning = errors.New("aqmd is not running")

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
		return Response{}, fmt.Errorf("%w: nothing answers on %s", errNotRunning, path)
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

// usualSockets lists the default folder, and those of systemd's instances beside it.
func usualSockets() []string {
	paths, _ := filepath.Glob(defaultFolder() + "*/*.sock") // the pattern is valid
	return paths
}

func findSocket() (string, error) {
	paths := usualSockets()
	if folder := os.Getenv("RUNTIME_DIRECTORY"); folder != "" {
		paths, _ = filepath.Glob(filepath.Join(folder, "*.sock")) // systemd's path has no pattern in it
	}
	if len(paths) == 1 {
		return paths[0], nil
	}
	var live, near []string
	for _, path := range paths {
		response, err := Ask(path, Request{Command: Identify})
		if errors.Is(err, errNotRunning) {
			continue
		}
		live = append(live, path)
		if err != nil || response.Namespace == ownNamespace() {
			near = append(near, path)
		}
	}
	switch {
	case len(live) == 0:
		return "", fmt.Errorf("%w: there is no socket in %s (if it has another, give --socket)", errNotRunning, defaultFolder())
	case len(live) == 1:
		return live[0], nil
	case len(near) == 1:
		return near[0], nil
	}
	return "", errors.New("several daemons are running: give --socket with one of " + strings.Join(live, ", "))
}
