// Package failpoint names the points at which tests make the daemon die, fail or hang.
//
// The points exist only in a build with the tag "failpoints". There, the variable
// CRI_OCI_FAILPOINTS names a folder. Each point that is passed appends its name to the file
// "passed" in that folder. A file named after a point arms it for one pass, and says what
// happens: "kill", "fail", or "hang" until a file of the point's name plus ".release" appears.
package failpoint
