// Package progress counts the bytes of transfers, and draws their bars if there is a terminal.
package progress

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/term"
)

// Bar is the state of one transfer.
type Bar struct {
	Name       string
	Done, Size int64
	Finished   bool
}

// Display redraws its bars in place.
type Display struct {
	out   *os.File
	lines int // that are on the screen
}

// New returns a display on out.
func New(out *os.File) *Display { return &Display{out: out} }

// Show replaces what the last call drew.
func (d *Display) Show(bars []Bar) {
	width, height, err := term.GetSize(int(d.out.Fd()))
	if err != nil || os.Getenv("TERM") == "dumb" || len(bars) == 0 {
		return
	}
	lines := render(bars, cmp.Or(width, 80), cmp.Or(height, 24))
	var frame strings.Builder
	if d.lines > 0 {
		fmt.Fprintf(&frame, "\x1b[%dA", d.lines)
	}
	for _, line := range lines {
		frame.WriteString(line + "\x1b[K\n")
	}
	_, _ = d.out.WriteString(frame.String() + "\x1b[J")
	d.lines = len(lines)
}

// render fits the bars and their total on the screen: the cursor cannot go back to a line that
// has wrapped or scrolled away.
func render(bars []Bar, width, height int) []string {
	total := Bar{Name: "total", Finished: true}
	for _, b := range bars {
		total.Done, total.Size, total.Finished = total.Done+b.Done, total.Size+b.Size, total.Finished && b.Finished
	}
	if room := max(height-2, 0); len(bars) > room {
		bars = slices.DeleteFunc(slices.Clone(bars), func(b Bar) bool { return b.Finished || b.Done == 0 })
		bars = bars[:min(len(bars), room)]
	}
	var lines []string
	for _, b := range slices.Concat(bars, []Bar{total}) {
		line := b.line(min(max(width-42, 4), 40))
		lines = append(lines, line[:min(len(line), width-1)])
	}
	return lines
}

func (b Bar) line(cells int) string {
	filled, state := 0, Bytes(b.Done)+" / "+Bytes(b.Size)
	switch {
	case b.Finished:
		filled, state = cells, Bytes(b.Size)+" done"
	case b.Size > 0:
		filled = int(float64(cells) * min(float64(b.Done)/float64(b.Size), 1))
	}
	return fmt.Sprintf("%-12s [%-*s] %s", b.Name, cells, strings.Repeat("=", filled), state)
}

// Bytes writes a size as people read it.
func Bytes(n int64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	size, unit := float64(n)/1024, 0
	for ; size >= 1023.95; size /= 1024 {
		unit++
	}
	return fmt.Sprintf("%.1f %ciB", size, "KMGTPE"[unit])
}
