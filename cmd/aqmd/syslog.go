package main

import (
	"bytes"
	"log/slog"
	"log/syslog"
)

// newSystemLogger returns one that gives each line its own level in the system's log, where procd would call all of them errors.
func newSystemLogger() *slog.Logger {
	return slog.New(slog.NewTextHandler(new(systemLog), withoutTime()))
}

// systemLog takes the lines of a slog.TextHandler. It drops those that it cannot deliver.
type systemLog struct{ writer *syslog.Writer }

func (l *systemLog) Write(line []byte) (n int, err error) {
	if l.writer == nil {
		if l.writer, err = syslog.New(syslog.LOG_DAEMON, "aqmd"); err != nil {
			return 0, err
		}
	}
	level, rest, _ := bytes.Cut(line, []byte(" "))
	write := l.writer.Info
	switch string(level) {
	case "level=" + slog.LevelWarn.String():
		write = l.writer.Warning
	case "level=" + slog.LevelError.String():
		write = l.writer.Err
	}
	return len(line), write(string(rest))
}
