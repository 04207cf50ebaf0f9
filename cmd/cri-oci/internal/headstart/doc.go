// Package headstart shortens the start of every command. Import it for that effect.
//
// It imports nothing above package os, so that it is initialised before the libraries are.
package headstart
