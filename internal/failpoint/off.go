//go:build !failpoints

package failpoint

// Pass marks a point between two side effects. In a release build it compiles to nothing.
func Pass(string) error { return nil }
