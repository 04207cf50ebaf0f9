// Package problems collects what is wrong with a configuration, each thing with its field.
package problems

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// List is an error with one entry for each problem.
type List []error

func (l List) Error() string {
	texts := make([]string, len(l))
	for i, problem := range l {
		texts[i] = problem.Error()
	}
	return strings.Join(texts, "; ")
}

func (l List) Unwrap() []error { return l }

// Err returns the list, or nil if it is empty.
func (l List) Err() error {
	if len(l) == 0 {
		return nil
	}
	return l
}

// Add notes a problem with field.
func (l *List) Add(field, format string, args ...any) {
	*l = append(*l, errkind.Invalid.Errorf("%s: %s", field, fmt.Sprintf(format, args...)))
}

// Check notes err, if it is not nil. Its text must begin with its field.
func (l *List) Check(err error) {
	if err != nil {
		*l = append(*l, errkind.Invalid.Mark(err))
	}
}

// Text notes a string that the kernel would read only up to a NUL byte.
func (l *List) Text(field, text string) {
	if strings.IndexByte(text, 0) >= 0 {
		l.Add(field, "contains a NUL byte")
	}
}

// Absolute notes a path that is not absolute.
func (l *List) Absolute(field, name string) {
	if !path.IsAbs(name) {
		l.Add(field, "%q is not an absolute path", name)
	}
	l.Text(field, name)
}

// Range notes a number outside its bounds.
func (l *List) Range(field string, value, least, most int64) {
	if value < least || value > most {
		l.Add(field, "%d is not between %d and %d", value, least, most)
	}
}

// OneOf notes a value that is not among the known ones.
func OneOf[T ~string](l *List, field string, value T, known []T) {
	if !slices.Contains(known, value) {
		l.Add(field, "%q is not one of %v", value, known)
	}
}

// Index names an element of the list in field.
func Index(field string, i int) string { return fmt.Sprintf("%s[%d]", field, i) }

// Of returns the errors that are not nil as one list, or nil. Lists among them are spliced in.
func Of(errs ...error) error {
	var l List
	for _, err := range errs {
		if inner, ok := err.(List); ok { //nolint:errorlint // a wrapped list has text of its own, and stays whole
			l = append(l, inner...)
		} else if err != nil {
			l = append(l, err)
		}
	}
	return l.Err()
}
