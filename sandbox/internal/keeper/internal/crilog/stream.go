// Package crilog writes the log files that a kubelet reads.
//
// A record is one line: "<time> <stream> <tag> <text>". The tag is F if the text ends a line of the
// container's output, and P if no newline came after it. A file only ever holds whole records.
package crilog

import (
	"bytes"
	"time"
)

// MaxText is the most text that a record holds. A longer line is split.
const MaxText = 16 << 10

// Stream cuts one stream of output into records.
type Stream struct {
	Name string // "stdout" or "stderr"
	// TrimCR drops a carriage return before a newline, which a terminal puts there.
	TrimCR bool
	// Unfinished is the start of a line that has not ended yet. It never exceeds MaxText.
	Unfinished []byte
}

// prefix returns all of a record before its tag.
func (s *Stream) prefix(buf []byte, now time.Time) []byte {
	buf = now.UTC().AppendFormat(buf, "2006-01-02T15:04:05.000000000Z ")
	return append(append(buf, s.Name...), ' ')
}

// encode appends records to out until data is used up or out has reached limit,
// and returns both as they are then.
func (s *Stream) encode(out, prefix, data []byte, limit int) (records, rest []byte) {
	for len(data) > 0 && len(out) < limit {
		// A full record is held back until the next byte shows whether it ends its line.
		room := MaxText - len(s.Unfinished)
		switch end := bytes.IndexByte(data[:min(room+1, len(data))], '\n'); {
		case end >= 0:
			out, data = s.record(out, prefix, 'F', data[:end]), data[end+1:]
		case len(data) > room:
			out, data = s.record(out, prefix, 'P', data[:room]), data[room:]
		default:
			s.Unfinished, data = append(s.Unfinished, data...), nil
		}
	}
	return out, data
}

func (s *Stream) record(out, prefix []byte, tag byte, text []byte) []byte {
	out = append(append(out, prefix...), tag, ' ')
	if s.Unfinished != nil {
		out, s.Unfinished = append(out, s.Unfinished...), nil
	}
	out = append(out, text...)
	if s.TrimCR && tag == 'F' && out[len(out)-1] == '\r' {
		out = out[:len(out)-1]
	}
	return append(out, '\n')
}
