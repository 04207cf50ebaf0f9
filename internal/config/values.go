package config

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Each error of an UnmarshalText completes the sentence "KEY is VALUE, ...".

// Duration is a positive time with a unit.
type Duration struct{ time.Duration }

// MarshalText implements [encoding.TextMarshaler].
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(text []byte) error {
	value, err := time.ParseDuration(string(text))
	if err != nil || value <= 0 {
		return errors.New("not a time such as '30s' or '2m'")
	}
	d.Duration = value
	return nil
}

// Size is a number of bytes, with or without one of Kubernetes' units.
type Size struct{ Bytes int64 }

// sizeUnits lists the larger unit first, so that a size is printed in the largest that fits.
var sizeUnits = [...]struct {
	name  string
	bytes int64
}{{"Ti", 1 << 40}, {"T", 1e12}, {"Gi", 1 << 30}, {"G", 1e9}, {"Mi", 1 << 20}, {"M", 1e6}, {"Ki", 1 << 10}, {"k", 1e3}, {"", 1}}

// MarshalText implements [encoding.TextMarshaler].
func (s Size) MarshalText() ([]byte, error) {
	for _, unit := range sizeUnits {
		if s.Bytes != 0 && s.Bytes%unit.bytes == 0 {
			return fmt.Appendf(nil, "%d%s", s.Bytes/unit.bytes, unit.name), nil
		}
	}
	return []byte("0"), nil
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Size) UnmarshalText(text []byte) error {
	for _, unit := range sizeUnits {
		digits, found := strings.CutSuffix(strings.TrimSuffix(string(text), "B"), unit.name)
		count, err := strconv.ParseInt(strings.TrimSpace(digits), 10, 64)
		if found && err == nil && count >= 0 && count <= math.MaxInt64/unit.bytes {
			s.Bytes = count * unit.bytes
			return nil
		}
	}
	return errors.New("not a whole number of bytes such as '500M' or '10Gi'")
}

// Ulimit is a resource limit, written as "soft:hard" or as one value for both.
type Ulimit struct{ Soft, Hard uint64 }

// MarshalText implements [encoding.TextMarshaler].
func (u Ulimit) MarshalText() ([]byte, error) {
	text := fmt.Sprintf("%d:%d", u.Soft, u.Hard)
	return []byte(strings.ReplaceAll(text, strconv.FormatUint(unix.RLIM_INFINITY, 10), "unlimited")), nil
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (u *Ulimit) UnmarshalText(text []byte) error {
	parse := func(value string) (uint64, error) {
		if value == "unlimited" || value == "-1" {
			return unix.RLIM_INFINITY, nil
		}
		return strconv.ParseUint(value, 10, 64)
	}
	softText, hardText, both := strings.Cut(string(text), ":")
	if !both {
		hardText = softText
	}
	soft, softErr := parse(softText)
	hard, hardErr := parse(hardText)
	if softErr != nil || hardErr != nil {
		return errors.New("not a limit such as 4096, '1024:65536' or 'unlimited'")
	}
	if soft > hard {
		return errors.New("whose soft limit is above its hard limit")
	}
	*u = Ulimit{soft, hard}
	return nil
}
