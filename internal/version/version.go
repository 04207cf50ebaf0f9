// Package version says which release this binary is.
package version

// Number is the release, in semantic versioning. Commit is the source that it was built from,
// if known. A build sets them with the linker's -X flag.
var (
	Number = "0.1.0"
	Commit = ""
)
