// Package errkind sorts errors into the few kinds that a caller acts on.
//
// A kind adds nothing to an error's text. It survives wrapping, and is found with [errors.Is].
package errkind

import "fmt"

// Kind is a class of errors.
type Kind string

// The kinds.
const (
	Invalid      Kind = "invalid"      // the request can never succeed as written
	NotFound     Kind = "not found"    // its subject does not exist
	Exists       Kind = "exists"       // its name is taken
	Conflict     Kind = "conflict"     // its subject is in the wrong state for it
	Unsupported  Kind = "unsupported"  // this host cannot honour it
	Unauthorized Kind = "unauthorized" // its credentials are missing or refused
	Unavailable  Kind = "unavailable"  // something it needs is not there yet, or does not answer
	Exhausted    Kind = "exhausted"    // it ran into a limit
)

func (k Kind) Error() string { return string(k) }

// Errorf formats an error of this kind, as [fmt.Errorf] does.
func (k Kind) Errorf(format string, args ...any) error {
	return marked{fmt.Errorf(format, args...), k}
}

// Mark returns err as an error of this kind, or nil if err is nil.
func (k Kind) Mark(err error) error {
	if err == nil {
		return nil
	}
	return marked{err, k}
}

type marked struct {
	error
	kind Kind
}

// Unwrap puts the kind first, so that [errors.As] finds the outermost one.
func (m marked) Unwrap() []error { return []error{m.kind, m.error} }
