// Package enginelog writes the log of the container commands in runc's two
// formats. An engine takes the last error in it as the reason for a failure.
package enginelog

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"time"
)

// A Log is what --log, --log-format and --debug say. Its file is opened for
// each entry, so that a command which has nothing to say pays nothing.
type Log struct {
	Path    string // empty for standard error
	JSON    bool
	Verbose bool
	Stderr  io.Writer
}

// Debug records progress, if that is asked for.
func (l *Log) Debug(format string, args ...any) {
	if l.Verbose {
		l.write("debug", fmt.Sprintf(format, args...))
	}
}

// Warn records a problem that does not stop the command.
func (l *Log) Warn(err error) { l.write("warning", err.Error()) }

// Error records why the command failed. Standard error always gets it too.
func (l *Log) Error(err error) {
	l.write("error", err.Error())
	if l.toFile() {
		l.say("error", err.Error())
	}
}

func (l *Log) toFile() bool { return l.Path != "" && l.Path != "/dev/stderr" }

func (l *Log) write(level, message string) {
	switch {
	case l.toFile():
		if err := l.append(l.entry(level, message)); err != nil {
			l.say("warning", err.Error())
		}
	case l.JSON:
		_, _ = l.Stderr.Write(l.entry(level, message)) // There is nowhere left to complain.
	default:
		l.say(level, message)
	}
}

// say addresses a person.
func (l *Log) say(level, message string) {
	if level != "error" {
		message = level + ": " + message
	}
	_, _ = fmt.Fprintln(l.Stderr, "cri-oci:", message) // There is nowhere left to complain.
}

func (l *Log) entry(level, message string) []byte {
	now := time.Now().Format(time.RFC3339)
	if !l.JSON {
		return fmt.Appendf(nil, "time=%q level=%s msg=%q\n", now, level, message)
	}
	line, _ := json.Marshal(map[string]string{"level": level, "msg": message, "time": now}) // Strings always encode.
	return append(line, '\n')
}

func (l *Log) append(entry []byte) error {
	file, err := os.OpenFile(l.Path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	if _, err := file.Write(entry); err != nil {
		_ = file.Close()
		return err
	}
	return file.Close()
}
